//! What happens under overload. Name `cascade`, `storm` or `stalled` to run only that part.

#[path = "../../tests/support/mod.rs"]
mod support;

mod cascade;
mod proxies;
mod stalled;
mod storm;

fn main() {
    let parts: [(_, fn()); 3] =
        [("cascade", cascade::run), ("storm", storm::run), ("stalled", stalled::run)];
    let named: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    for word in &named {
        assert!(parts.iter().any(|(name, _)| name == word), "there is no part called {word}");
    }
    support::raise_descriptor_limit();
    for (name, run) in parts {
        if named.is_empty() || named.iter().any(|word| word == name) {
            run();
        }
    }
}
