fn main() -> std::process::ExitCode {
    ringway::main()
}
