//! Remotes in the running service, and `rtud read`.

mod meters;
mod overhearing;
mod polling;
mod writing;

use rtud::service::status::RemoteStatus;
use rtud_image::Image;

use crate::support::{Rig, eventually};

/// The rest of a configuration whose first line is a master's, up to the keys of its remote. The time-out is one that
/// no busy machine reaches.
const MASTER: &str = "role = 'master'\nbaud = 115200\n[[remote]]\nid = 1\nevery = '20ms'\ntimeout = '10s'\n";

/// The same for a test in which the device falls silent.
fn impatient() -> String {
    MASTER.replace("'10s'", "'150ms'")
}

fn remote(rig: &Rig) -> RemoteStatus {
    rig.status().remotes.remove(0)
}

#[track_caller]
fn await_value(image: &Image, name: &str, value: f64) {
    eventually(&format!("{name} is {value}"), || {
        let reading = image.readings([name]).unwrap().remove(0);
        !reading.stale && reading.value.as_f64().is_some_and(|it| (it - value).abs() <= 1e-6 * value.abs())
    });
}

#[track_caller]
fn await_cause(rig: &Rig, cause: &str) -> String {
    let mut status = remote(rig);
    eventually(cause, || {
        status = remote(rig);
        status.cause.as_deref() == Some(cause)
    });
    status.problem.unwrap()
}

#[track_caller]
fn await_warning(rig: &Rig, text: &str) {
    eventually(text, || remote(rig).warnings.iter().any(|warning| warning.contains(text)));
}
