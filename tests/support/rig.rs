//! A folder, an image name and a configuration file of one's own, and rtud's commands aimed at them.

use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::Signal;
use rtud::service::control::Client;
use rtud::service::status::Status;

use super::process::Ended;
use super::{Bus, PATIENCE, Process, RTUD, eventually};

pub struct Rig {
    pub folder: tempfile::TempDir,
    pub image: String,
}

impl Rig {
    pub fn new() -> Self {
        let folder = tempfile::Builder::new().prefix("test-").rand_bytes(12).tempdir().unwrap();
        Self { image: folder.path().file_name().unwrap().to_string_lossy().into(), folder }
    }

    /// A service with one line, on the bus "a", and `rest` of its configuration after that line's keys.
    pub fn serving(rest: &str) -> (Self, Bus, Process) {
        let rig = Self::new();
        let bus = rig.bus("a");
        rig.configure("", rest);
        let service = rig.serve();
        (rig, bus, service)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn image_path(&self) -> PathBuf {
        rtud_image::image_path(&self.image).unwrap()
    }

    pub fn bus(&self, name: &str) -> Bus {
        Bus::at(&self.path(name))
    }

    /// Writes rtud.toml: `top`, a line on the bus "a", and `rest`.
    pub fn configure(&self, top: &str, rest: &str) {
        let text = format!("state_file = 'state'\n{top}\n[[line]]\ndevice = 'a'\necho = false\n{rest}\n");
        std::fs::write(self.path("rtud.toml"), text).unwrap();
    }

    /// A command line, with `rtud` standing for the program, to be run in the folder and on the image.
    pub fn command(&self, line: &str) -> Command {
        let words: Vec<_> =
            shlex::split(line).unwrap().into_iter().map(|it| if it == "rtud" { RTUD.into() } else { it }).collect();
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).current_dir(self.folder.path()).env("RTUD_IMAGE", &self.image);
        // The advice must not depend on whether the tests themselves run in a container.
        command.env("container", "");
        ["NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"].into_iter().for_each(|name| _ = command.env_remove(name));
        command
    }

    pub fn spawn(&self, line: &str) -> Process {
        Process::spawn(&mut self.command(line))
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> Ended {
        self.spawn(line).wait()
    }

    #[track_caller]
    pub fn serve(&self) -> Process {
        self.start(&mut self.command("rtud serve --config rtud.toml"))
    }

    /// Starts a service and waits until it answers.
    #[track_caller]
    pub fn start(&self, command: &mut Command) -> Process {
        let mut service = Process::spawn(command);
        eventually("the service answers", || {
            Client::status(&self.image).is_ok() || service.child.try_wait().unwrap().is_some()
        });
        match service.child.try_wait().unwrap() {
            None => service,
            Some(_) => panic!("the service did not start: {:?}", service.wait()),
        }
    }

    /// Writes the configuration anew, and waits until the service has taken or refused it.
    #[track_caller]
    pub fn reload(&self, service: &Process, top: &str, rest: &str) {
        let before = service.err().matches("reloaded").count();
        self.configure(top, rest);
        service.signal(Signal::SIGHUP);
        service.await_times("reloaded", before + 1);
    }

    #[track_caller]
    pub fn status(&self) -> Status {
        Client::status(&self.image).unwrap()
    }

    /// Sends `bytes`, and waits until the first line has settled one more frame as `outcome`.
    #[track_caller]
    pub fn inject(&self, bus: &Bus, bytes: &[u8], outcome: rtud::protocol::FrameOutcome) {
        let count = || self.status().lines[0].frames[&outcome];
        let before = count();
        bus.send(bytes);
        eventually(outcome.label(), || count() > before);
    }

    pub fn open(&self) -> rtud_image::Image {
        rtud_image::Image::options().wait(PATIENCE).open(&self.image).unwrap()
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(self.image_path());
        for kind in ["control", "echo"] {
            let _ = std::fs::remove_file(format!("/dev/shm/rtud-{kind}.{}", self.image));
        }
    }
}
