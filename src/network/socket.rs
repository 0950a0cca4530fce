//! Making a listening socket or a connection, with errors that say what to do.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, SockaddrStorage, setsockopt, sockopt};

/// What the kernel buffers for a connection in each direction. It would otherwise grow to megabytes.
const KERNEL_BUFFER: usize = 64 << 10;
/// After this many idle seconds, the kernel starts to probe whether a client is still there.
const KEEP_ALIVE_AFTER: u32 = 60;
/// A converter that loses power closes nothing, and only dialling again brings it back. So it is probed this often, in
/// seconds, which a quiet bus does not notice,
const PROBE_CONVERTER: u32 = 5;
/// and given up when it has acknowledged neither a probe nor a reply for this many milliseconds.
const CONVERTER_IS_GONE: u32 = 20_000;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const NO_NETWORK: &str = "the packaged service has no network until you add tcp.conf (docs/tcp.md)";

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct BindError {
    pub cause: Errno,
    message: String,
}

fn tune(socket: &impl AsFd, keep_alive_after: u32) -> nix::Result<()> {
    setsockopt(socket, sockopt::TcpNoDelay, &true)?;
    setsockopt(socket, sockopt::KeepAlive, &true)?;
    setsockopt(socket, sockopt::TcpKeepIdle, &keep_alive_after)?;
    setsockopt(socket, sockopt::SndBuf, &KERNEL_BUFFER)?;
    setsockopt(socket, sockopt::RcvBuf, &KERNEL_BUFFER)
}

/// An IPv6 socket also takes IPv4 clients unless `only_ipv6`. Connections inherit the socket's options.
pub fn bind(address: SocketAddr, only_ipv6: bool) -> Result<TcpListener, BindError> {
    let make = || -> nix::Result<TcpListener> {
        let family = if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
        let socket = socket::socket(family, SockType::Stream, SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK, None)?;
        if address.is_ipv6() {
            setsockopt(&socket, sockopt::Ipv6V6Only, &only_ipv6)?;
        }
        setsockopt(&socket, sockopt::ReuseAddr, &true)?;
        tune(&socket, KEEP_ALIVE_AFTER)?;
        socket::bind(socket.as_raw_fd(), &SockaddrStorage::from(address))?;
        socket::listen(&socket, Backlog::MAXCONN)?;
        Ok(socket.into())
    };
    make().map_err(|cause| {
        let advice = match cause {
            Errno::EACCES => {
                "a port below 1024 needs root or CAP_NET_BIND_SERVICE; see \"Port 502\" in docs/tcp.md, or use 1502"
            }
            Errno::EAFNOSUPPORT | Errno::EPERM => NO_NETWORK,
            Errno::EADDRINUSE => "`ss -ltnp` shows the program that has the port",
            Errno::EADDRNOTAVAIL => "no interface has this address",
            _ => "check `listen`",
        };
        BindError { cause, message: format!("cannot listen at {address}: {}; {advice}", cause.desc()) }
    })
}

/// Looks `target` up and tries each of its addresses. This blocks for as long as the resolver likes.
pub(super) fn connect(target: &str) -> Result<(TcpStream, SocketAddr), String> {
    let mut failure = io::Error::from(io::ErrorKind::NotFound);
    let addresses = target
        .to_socket_addrs()
        .map_err(|cause| format!("cannot connect to {target}: {cause}; check the name, and note that {NO_NETWORK}"))?;
    for address in addresses {
        match connect_to(address) {
            Ok(stream) => return Ok((stream, address)),
            Err(cause) => failure = cause,
        }
    }
    let errno = failure.raw_os_error().map(Errno::from_raw);
    let advice = match errno {
        Some(Errno::EAFNOSUPPORT | Errno::EPERM) => NO_NETWORK,
        Some(Errno::ECONNREFUSED) => "check the port, and that the device is set to be a TCP server",
        _ => "check the address, and the device's power and network",
    };
    Err(format!("cannot connect to {target}: {}; {advice}", errno.map_or(failure.to_string(), |it| it.desc().into())))
}

fn connect_to(address: SocketAddr) -> io::Result<TcpStream> {
    let stream = TcpStream::connect_timeout(&address, CONNECT_TIMEOUT)?;
    // With nothing at a port of this machine, the kernel may pick that very port and connect the socket to itself.
    if stream.local_addr()? == address {
        return Err(Errno::ECONNREFUSED.into());
    }
    tune(&stream, PROBE_CONVERTER)?;
    setsockopt(&stream, sockopt::TcpKeepInterval, &PROBE_CONVERTER)?;
    setsockopt(&stream, sockopt::TcpUserTimeout, &CONVERTER_IS_GONE)?;
    Ok(stream)
}
