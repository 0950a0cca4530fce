//! The socket through which a program reaches a running service: one word in, lines of JSON out.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rtud_image::service::socket_path;
use serde::de::DeserializeOwned;

use crate::status::Status;

/// The words that a client may send.
pub const STATUS: &str = "status\n";
pub const MONITOR: &str = "monitor\n";
/// How long a service may take over its status.
pub const PATIENCE: Duration = Duration::from_secs(5);

/// Why a service cannot be asked.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// No image can have that name.
    #[error(transparent)]
    Name(#[from] rtud_image::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("{0}")]
    Failed(String),
}

/// A connection to a service.
pub struct Client(BufReader<UnixStream>);

impl Client {
    fn ask(image: &str, request: &str) -> Result<Self, Error> {
        rtud_image::image_path(image)?;
        let mut stream = UnixStream::connect(socket_path(image)).map_err(|cause| {
            Error::Failed(match cause.kind() {
                io::ErrorKind::PermissionDenied => format!(
                    "no permission to ask the service of image \"{image}\"; join the `group` of its configuration, \
                     which is rtud for the package, and log in again"
                ),
                _ => format!(
                    "no service is running for image \"{image}\"; start `rtud serve`, or name another with --image"
                ),
            })
        })?;
        stream.write_all(request.as_bytes())?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn status(image: &str) -> Result<Status, Error> {
        let mut client = Self::ask(image, STATUS)?;
        client.0.get_ref().set_read_timeout(Some(PATIENCE))?;
        client.receive()
    }

    pub fn monitor(image: &str) -> Result<Self, Error> {
        Self::ask(image, MONITOR)
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> Result<T, Error> {
        let mut line = String::new();
        match self.0.read_line(&mut line) {
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
                Err(Error::Failed("the service does not answer".into()))
            }
            _ if !line.ends_with('\n') => {
                Err(Error::Failed("the service has stopped, or has too many monitors".into()))
            }
            _ => serde_json::from_str(&line).map_err(|cause| {
                Error::Failed(format!("the service is another version of rtud; restart it ({cause})"))
            }),
        }
    }
}
