//! How much a socket will take, and giving a buffer's memory back to the system.

use std::os::fd::{AsFd, AsRawFd};

/// Places in the answer to `SO_MEMINFO`, from `linux/sock_diag.h`.
const ALLOCATED_FOR_SENDING: usize = 2;
const SEND_BUFFER: usize = 3;
const QUEUED_FOR_SENDING: usize = 5;

/// What is left of a socket's send buffer. The kernel counts its own overhead in that too.
pub fn free_send_buffer(socket: impl AsFd) -> Option<usize> {
    let mut figures = [0u32; QUEUED_FOR_SENDING + 1];
    let mut length = size_of_val(&figures) as libc::socklen_t;
    let (fd, place) = (socket.as_fd().as_raw_fd(), figures.as_mut_ptr().cast());
    // SAFETY: the descriptor is open, and the pointer and length describe `figures`.
    let result =
        unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_MEMINFO, place, &mut length) };
    // A TCP socket counts its bytes as queued, and a unix socket as allocated.
    let used = figures[QUEUED_FOR_SENDING].max(figures[ALLOCATED_FOR_SENDING]);
    (result == 0).then(|| figures[SEND_BUFFER].saturating_sub(used) as usize)
}

/// The bytes that a TCP socket has taken and has not sent yet.
pub fn unsent_bytes(socket: impl AsFd) -> Option<usize> {
    let mut count: libc::c_int = 0;
    // SAFETY: the descriptor is open, and this request writes one integer.
    let result =
        unsafe { libc::ioctl(socket.as_fd().as_raw_fd(), libc::SIOCOUTQNSD as _, &mut count) };
    (result == 0).then_some(count as usize)
}

/// Zeroes the whole pages within `bytes`, and stops them from taking memory until they are written
/// again. The allocator alone keeps the pages of a freed buffer that lies between live ones.
pub fn release_pages(bytes: &mut [u8]) {
    // SAFETY: it only reads a constant of the system.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    let start = bytes.as_ptr().align_offset(page).min(bytes.len());
    let pages = &mut bytes[start..];
    let length = pages.len() / page * page;
    if length > 0 {
        // SAFETY: the range lies within a slice that nobody else can use, and zero is a byte.
        unsafe { libc::madvise(pages.as_mut_ptr().cast(), length, libc::MADV_DONTNEED) };
    }
}
