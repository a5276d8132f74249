//! Running this same program under QEMU, with no network device and no disk.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::support::{BINARY, write_script};

/// A client has four sockets in the guest's kernel.
const BYTES_FOR_A_CLIENT: usize = 17 << 10;
const BYTES_BESIDES: usize = 600 << 20;
const MAX_DESCRIPTORS: usize = 8_000_000;

/// As many as fit in half of this machine's memory.
pub fn max_clients() -> usize {
    let machine = rustix::system::sysinfo();
    let half = machine.totalram as usize * machine.mem_unit as usize / 2;
    half.saturating_sub(BYTES_BESIDES) / BYTES_FOR_A_CLIENT / 1000 * 1000
}

pub fn run(kernel: &Path, clients: &[usize]) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let (root, image) = (folder.path().join("root"), folder.path().join("initramfs"));
    let own = std::env::current_exe()?;
    for program in [&own, Path::new(BINARY), Path::new("/bin/busybox")] {
        install(program, &root).with_context(|| format!("cannot copy {}", program.display()))?;
    }
    write_script(&root.join("init"), &init(&own, clients));
    let mut pack = Command::new("sh");
    pack.args(["-c", "find . | /bin/busybox cpio -o -H newc"]).current_dir(&root);
    ensure!(pack.stdout(fs::File::create(&image)?).status()?.success(), "cpio has failed");

    let bytes = BYTES_BESIDES + BYTES_FOR_A_CLIENT * clients.iter().max().unwrap_or(&0);
    let mut qemu = Command::new("qemu-system-x86_64");
    qemu.args(
        "-accel tcg -cpu max -smp 2 -nic none -display none -no-reboot -serial stdio".split(' '),
    );
    qemu.args(["-m", &format!("{}M", bytes >> 20), "-append", "console=ttyS0 quiet panic=-1"]);
    let status = qemu.arg("-kernel").arg(kernel).arg("-initrd").arg(image).status();
    ensure!(status.context("cannot start qemu-system-x86_64")?.success(), "QEMU has failed");
    Ok(())
}

/// Every setting here is the guest's own.
fn init(program: &Path, clients: &[usize]) -> String {
    let counts: Vec<_> = clients.iter().map(usize::to_string).collect();
    let (program, counts) = (program.display(), counts.join(","));
    format!(
        "export PATH=/bin
/bin/busybox --install -s /bin
mkdir -p /proc /dev /tmp
mount -t proc proc /proc
mount -t devtmpfs dev /dev
ip link set lo up
sysctl -qw fs.nr_open={MAX_DESCRIPTORS} fs.file-max={MAX_DESCRIPTORS} net.core.somaxconn=65535
sysctl -qw fs.epoll.max_user_watches={MAX_DESCRIPTORS} net.ipv4.ip_local_port_range='32001 65535'
ulimit -n {MAX_DESCRIPTORS}
'{program}' --clients {counts}
poweroff -f"
    )
}

/// Copies a program and its libraries to the same paths below `root`.
fn install(program: &Path, root: &Path) -> Result<()> {
    let listed = Command::new("ldd").arg(program).output()?.stdout;
    let listed = String::from_utf8(listed)?;
    let libraries =
        listed.split_whitespace().filter(|word| word.starts_with('/')).map(PathBuf::from);
    for file in libraries.chain([program.into()]) {
        let copy = root.join(file.strip_prefix("/")?);
        fs::create_dir_all(copy.parent().unwrap_or(root))?;
        fs::copy(file, copy)?;
    }
    if program.ends_with("busybox") {
        std::os::unix::fs::symlink("busybox", root.join("bin/sh"))?;
    }
    Ok(())
}
