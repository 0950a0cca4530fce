//! The shared-memory image of rtud, a Modbus slave for embedded Linux: publish values for the master to read, and
//! learn what it writes.
//!
//! ```
//! # let _service = rtud_image::doc_service("doc-lib");
//! use rtud_image::Image;
//!
//! let image = Image::open("doc-lib")?;
//! image.batch().set("power", 1520.5).set("voltage", 230.1).commit()?; // the master sees both or neither
//! assert_eq!(image.get("setpoint")?.as_f64(), Some(20.0));
//! # Ok::<(), rtud_image::Error>(())
//! ```
//!
//! An application can also [decide](Requests) on writes, and serve functions of its own.
//!
//! No call holds anything that the service or another application must wait for, so a program may crash or sit in a
//! debugger at any point. When the service replaces the image, everything opened from it moves over by itself.
//!
//! Opening an image installs a SIGBUS handler, which turns the truncation of the image into an error and passes every
//! other fault to the handler that was there before. A thread that blocks SIGBUS has no such protection: the kernel ends the
//! process if it touches a truncated image.
#![warn(missing_docs)]

mod client;
mod error;
mod formula;
mod journal;
mod messages;
mod model;
mod segment;
pub mod service;
mod similar;
mod store;
mod sys;

pub use client::{Batch, Event, Handle, Image, Key, OpenOptions, Reading, Request, Requests, Writes};
pub use error::{Error, ErrorKind, Result};
pub use journal::{JOURNAL_LENGTH, Write};
pub use messages::Subject;
pub use model::address::{AddressRange, SlaveId, Table};
pub use model::encoding::{Encoding, MAX_POINT_REGISTERS};
pub use model::kind::{Kind, Order};
pub use model::layout::Layout;
pub use model::layout_error::LayoutError;
pub use model::point::{Access, Point, WhenStale};
pub use model::slave::Slave;
pub use model::spec::{PartOrder, PlainRange, RangeRule, SlaveSpec, SlaveState};
pub use model::value::Value;
pub use segment::{FORMAT_VERSION, image_path};

/// Stands in for the service in this crate's documentation, which cannot share test code.
#[doc(hidden)]
pub fn doc_service(name: &str) -> service::Scratch {
    let mut slave = SlaveSpec::new(SlaveId::new(17).expect("not zero"));
    let mut setpoint =
        Point::new("setpoint", Table::Holding, 1000, Encoding { scale: 0.1, ..Encoding::new(Kind::I16) });
    setpoint.initial = Some(20.0.into());
    let float = |name, address| Point::new(name, Table::Input, address, Encoding::new(Kind::F32));
    slave.points = vec![setpoint, float("voltage", 0), float("power", 52)];
    let range = AddressRange::new(0, 1000).expect("fits");
    slave.ranges = vec![PlainRange { table: Table::Holding, range, persist: false }];
    service::Scratch::named(name, Layout::new(vec![slave]).expect("valid")).expect("/dev/shm is writable")
}
