//! The system calls that no dependency wraps safely.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_uint, c_ulong, c_ushort};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::thread::JoinHandleExt;
use std::thread::JoinHandle;
use std::time::Duration;

use nix::errno::Errno;

use crate::protocol::DriverCounts;

/// `struct serial_rs485` of linux/serial.h.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rs485 {
    pub flags: u32,
    pub delay_before_ms: u32,
    pub delay_after_ms: u32,
    padding: [u32; 5],
}

impl Rs485 {
    pub const ENABLED: u32 = 1 << 0;
    pub const RTS_ON_SEND: u32 = 1 << 1;
    pub const RTS_AFTER_SEND: u32 = 1 << 2;
    pub const RX_DURING_TX: u32 = 1 << 4;
    pub const TERMINATE_BUS: u32 = 1 << 5;

    pub fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    pub fn set(&mut self, flag: u32, on: bool) {
        self.flags = if on { self.flags | flag } else { self.flags & !flag };
    }
}

/// `struct serial_struct` of linux/serial.h. Only the flags are ever changed.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct SerialInfo {
    type_line_port_irq: [c_int; 4],
    pub flags: c_int,
    fifo_divisor_base: [c_int; 3],
    close_delay: c_ushort,
    io_type: [u8; 2],
    hub6: c_int,
    closing_wait: [c_ushort; 2],
    iomem_base: usize,
    iomem_reg_shift: c_ushort,
    port_high: c_uint,
    iomap_base: c_ulong,
}

/// `struct serial_icounter_struct` of linux/serial.h is 20 ints; this one counts received characters.
const RECEIVE_COUNTER: usize = 4;
/// These two count lost characters.
const OVERRUN_COUNTERS: [usize; 2] = [7, 10];
/// Its counters of framing errors, parity errors and breaks.
const FLAW_COUNTERS: [usize; 3] = [6, 8, 9];
const TRANSMITTER_EMPTY: c_int = 1;

/// Makes an ioctl on `argument`.
///
/// # Safety
///
/// `T` must have the layout that the kernel reads or writes for `request`, and be valid for any bit pattern.
unsafe fn ioctl<T>(port: BorrowedFd<'_>, request: libc::Ioctl, mut argument: T) -> nix::Result<T> {
    // SAFETY: the pointer is to a live, exclusively held `T`, which the caller says is what `request` takes.
    Errno::result(unsafe { libc::ioctl(port.as_raw_fd(), request, &raw mut argument) }).map(|_| argument)
}

pub fn termios(port: BorrowedFd<'_>) -> nix::Result<libc::termios2> {
    // SAFETY: termios2 is plain integers, so zeros are valid, and it is what TCGETS2 fills.
    unsafe { ioctl(port, libc::TCGETS2, std::mem::zeroed()) }
}

pub fn set_termios(port: BorrowedFd<'_>, termios: libc::termios2) -> nix::Result<()> {
    // SAFETY: TCSETS2 reads a termios2.
    unsafe { ioctl(port, libc::TCSETS2, termios) }.map(drop)
}

pub fn rs485(port: BorrowedFd<'_>) -> nix::Result<Rs485> {
    // SAFETY: TIOCGRS485 fills a serial_rs485, which `Rs485` mirrors.
    unsafe { ioctl(port, libc::TIOCGRS485, Rs485::default()) }
}

pub fn set_rs485(port: BorrowedFd<'_>, wanted: Rs485) -> nix::Result<()> {
    // SAFETY: TIOCSRS485 reads and rewrites a serial_rs485, which `Rs485` mirrors.
    unsafe { ioctl(port, libc::TIOCSRS485, wanted) }.map(drop)
}

pub fn serial_info(port: BorrowedFd<'_>) -> nix::Result<SerialInfo> {
    // SAFETY: TIOCGSERIAL fills a serial_struct, which `SerialInfo` mirrors.
    unsafe { ioctl(port, libc::TIOCGSERIAL, SerialInfo::default()) }
}

pub fn set_serial_info(port: BorrowedFd<'_>, info: SerialInfo) -> nix::Result<()> {
    // SAFETY: TIOCSSERIAL reads a serial_struct, which `SerialInfo` mirrors.
    unsafe { ioctl(port, libc::TIOCSSERIAL, info) }.map(drop)
}

fn counters(port: BorrowedFd<'_>) -> nix::Result<[c_int; 20]> {
    // SAFETY: TIOCGICOUNT fills 20 ints.
    unsafe { ioctl(port, libc::TIOCGICOUNT, [0; 20]) }
}

/// How many characters the driver has taken from the hardware. The count wraps.
pub fn received(port: BorrowedFd<'_>) -> nix::Result<u32> {
    counters(port).map(|counters| counters[RECEIVE_COUNTER] as u32)
}

/// How often the UART or the kernel has had no room for a character.
pub fn overruns(port: BorrowedFd<'_>) -> nix::Result<[c_int; 2]> {
    counters(port).map(|counters| OVERRUN_COUNTERS.map(|at| counters[at]))
}

pub fn counts(port: BorrowedFd<'_>) -> nix::Result<DriverCounts> {
    counters(port).map(|counters| DriverCounts {
        received: counters[RECEIVE_COUNTER] as u32,
        errors: FLAW_COUNTERS.iter().fold(0, |sum, &at| (counters[at] as u32).wrapping_add(sum)),
    })
}

/// Whether the last stop bit has left the UART.
pub fn transmitter_is_empty(port: BorrowedFd<'_>) -> nix::Result<bool> {
    // SAFETY: TIOCSERGETLSR fills an int.
    unsafe { ioctl::<c_int>(port, libc::TIOCSERGETLSR, 0) }.map(|status| status & TRANSMITTER_EMPTY != 0)
}

/// The bytes that the kernel has not passed to the hardware yet.
pub fn queued(port: BorrowedFd<'_>) -> nix::Result<c_int> {
    // SAFETY: TIOCOUTQ fills an int.
    unsafe { ioctl(port, libc::TIOCOUTQ, 0) }
}

pub fn set_rts(port: BorrowedFd<'_>, asserted: bool) -> nix::Result<()> {
    // SAFETY: TIOCMBIS and TIOCMBIC read an int.
    unsafe { ioctl::<c_int>(port, if asserted { libc::TIOCMBIS } else { libc::TIOCMBIC }, libc::TIOCM_RTS) }.map(drop)
}

pub fn forbid_other_opens(port: BorrowedFd<'_>) -> nix::Result<()> {
    // SAFETY: TIOCEXCL ignores its argument.
    unsafe { ioctl(port, libc::TIOCEXCL, ()) }
}

fn pthread_result(code: c_int) -> nix::Result<()> {
    if code == 0 { Ok(()) } else { Err(Errno::from_raw(code)) }
}

pub fn set_fifo_priority<T>(thread: &JoinHandle<T>, priority: u8) -> nix::Result<()> {
    // SAFETY: sched_param is plain integers, and the handle keeps the thread's id valid.
    pthread_result(unsafe {
        let mut parameters: libc::sched_param = std::mem::zeroed();
        parameters.sched_priority = priority.into();
        libc::pthread_setschedparam(thread.as_pthread_t() as libc::pthread_t, libc::SCHED_FIFO, &parameters)
    })
}

pub fn set_cpu<T>(thread: &JoinHandle<T>, cpu: usize) -> nix::Result<()> {
    if cpu >= 8 * size_of::<libc::cpu_set_t>() {
        return Err(Errno::EINVAL);
    }
    // SAFETY: zeros are the empty set, `cpu` lies inside it, and the handle keeps the thread's id valid.
    pthread_result(unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        libc::CPU_SET(cpu, &mut set);
        libc::pthread_setaffinity_np(thread.as_pthread_t() as libc::pthread_t, size_of_val(&set), &set)
    })
}

/// Keeps glibc from giving each thread a 64 MiB arena, all of which would count against the memory-lock limit.
/// Large buffers get mappings of their own, since the holes that a reload leaves in the heap would stay locked.
pub fn keep_heap_small() {
    #[cfg(target_env = "gnu")]
    // SAFETY: mallopt only sets a parameter of the allocator.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 32 << 10);
    }
}

/// Gives freed memory back to the system, so that it is not locked.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: malloc_trim touches free memory only.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// The least time that has passed since data came to a TCP socket, whenever they were read.
pub fn time_since_data(socket: BorrowedFd<'_>) -> nix::Result<Duration> {
    /// The place of `tcpi_last_data_recv` in `struct tcp_info` of linux/tcp.h, and the longest tick that it counts in.
    const LAST_DATA_RECV: usize = 13;
    const TICK_MS: u32 = 10;
    let mut info = [0u32; LAST_DATA_RECV + 1];
    let (room, length) = (info.as_mut_ptr().cast(), &mut (size_of_val(&info) as libc::socklen_t));
    // SAFETY: the kernel writes at most `length` bytes, and any bytes are a valid `u32`.
    Errno::result(unsafe { libc::getsockopt(socket.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_INFO, room, length) })?;
    Ok(Duration::from_millis(info[LAST_DATA_RECV].saturating_sub(TICK_MS).into()))
}
