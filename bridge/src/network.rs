//! Why a server cannot be reached, in plain words and with the next step.

use std::io::{Error, ErrorKind::*};

pub const NO_SUCH_HOST: &str = if cfg!(target_env = "musl") {
    "its name cannot be looked up; check the name in `url`, or give an address. This static build asks only /etc/hosts \
     and DNS, which seldom knows names in .local"
} else {
    "its name cannot be looked up; check the name in `url`, or give an address"
};
pub const SILENT: &str = "it does not answer; check that it is on, and the address in `url`";
pub const CLOSED: &str = "it closed the connection; it may be restarting, or `url` may have the wrong scheme or port";

pub fn explain(cause: &Error) -> String {
    let text = cause.to_string();
    match (cause.kind(), cause.get_ref().and_then(|inner| inner.downcast_ref())) {
        (_, Some(rustls::Error::General(text))) => text.clone(),
        (_, Some(rustls::Error::InvalidMessage(_))) => {
            "it does not speak TLS; check the scheme and port in `url`".into()
        }
        (ConnectionRefused, _) => "the connection is refused; check that it is running, and the port in `url`".into(),
        (HostUnreachable | NetworkUnreachable | NetworkDown | TimedOut | WouldBlock, _) => SILENT.into(),
        (ConnectionReset | ConnectionAborted | BrokenPipe | UnexpectedEof, _) => CLOSED.into(),
        // The standard library has no kind for it.
        _ if text.contains("lookup address") => NO_SUCH_HOST.into(),
        _ => text,
    }
}
