//! What applications use.

mod attach;
mod batch;
mod connection;
mod cursor;
mod handle;
mod image;
mod key;
mod reading;
mod request;
mod requests;
mod target;
mod writes;

pub use batch::Batch;
pub use cursor::Event;
pub use handle::Handle;
pub use image::{Image, OpenOptions};
pub use key::Key;
pub use reading::Reading;
pub use request::Request;
pub use requests::Requests;
pub use writes::Writes;
