//! A child process whose output is collected, and which never outlives its test.

use std::io::Read;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{PATIENCE, eventually};

pub struct Process {
    pub child: Child,
    output: [Arc<Mutex<Vec<u8>>>; 2],
    readers: Vec<JoinHandle<()>>,
}

/// How a process ended. A signal counts as status -1.
#[derive(Debug)]
pub struct Ended {
    pub status: i32,
    pub out: String,
    pub err: String,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child =
            spawned.unwrap_or_else(|cause| panic!("cannot run {command:?} (scripts/test installs tools): {cause}"));
        let output = <[Arc<Mutex<Vec<u8>>>; 2]>::default();
        let pipes: [Box<dyn Read + Send>; 2] =
            [Box::new(child.stdout.take().unwrap()), Box::new(child.stderr.take().unwrap())];
        let collect = |(mut pipe, text): (Box<dyn Read + Send>, Arc<Mutex<Vec<u8>>>)| {
            std::thread::spawn(move || {
                let mut room = [0; 4096];
                while let Ok(count @ 1..) = pipe.read(&mut room) {
                    text.lock().unwrap().extend(&room[..count]);
                }
            })
        };
        Self { child, readers: pipes.into_iter().zip(output.clone()).map(collect).collect(), output }
    }

    pub fn out(&self) -> String {
        String::from_utf8_lossy(&self.output[0].lock().unwrap()).into()
    }

    pub fn err(&self) -> String {
        String::from_utf8_lossy(&self.output[1].lock().unwrap()).into()
    }

    /// Waits until `text` has been printed, on either stream, this many times.
    #[track_caller]
    pub fn await_times(&self, text: &str, times: usize) {
        let start = std::time::Instant::now();
        while (self.out() + &self.err()).matches(text).count() < times {
            assert!(start.elapsed() < PATIENCE, "{text:?} never came in:\n{}{}", self.out(), self.err());
            std::thread::sleep(std::time::Duration::from_millis(2));
        }
    }

    #[track_caller]
    pub fn await_text(&self, text: &str) {
        self.await_times(text, 1);
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    /// Sends SIGSTOP, and waits until it has stopped.
    pub fn freeze(&self) {
        self.signal(Signal::SIGSTOP);
        let state = format!("/proc/{}/stat", self.child.id());
        eventually("it has stopped", || std::fs::read_to_string(&state).unwrap().contains(") T "));
    }

    /// The folders in /proc of its threads with this name, or of all.
    pub fn threads(&self, name: Option<&str>) -> Vec<PathBuf> {
        let tasks = std::fs::read_dir(format!("/proc/{}/task", self.child.id())).unwrap().map(|it| it.unwrap().path());
        let is_named =
            |task: &PathBuf| std::fs::read_to_string(task.join("comm")).is_ok_and(|it| Some(it.trim()) == name);
        tasks.filter(|task| name.is_none() || is_named(task)).collect()
    }

    /// The sum, over those threads, of a number in /proc's status.
    pub fn figure(&self, thread: Option<&str>, field: &str) -> u64 {
        let read = |task: &PathBuf| {
            let status = std::fs::read_to_string(task.join("status")).ok()?;
            status.lines().find_map(|line| {
                line.strip_prefix(field)?.strip_prefix(':')?.split_whitespace().next()?.parse::<u64>().ok()
            })
        };
        self.threads(thread).iter().filter_map(read).sum()
    }

    /// Closes its input and waits for its end.
    #[track_caller]
    pub fn wait(mut self) -> Ended {
        self.child.stdin.take();
        eventually("the process ends", || self.child.try_wait().unwrap().is_some());
        self.readers.drain(..).for_each(|reader| reader.join().unwrap());
        Ended { status: self.child.wait().unwrap().code().unwrap_or(-1), out: self.out(), err: self.err() }
    }

    #[track_caller]
    pub fn end(self, signal: Signal) -> Ended {
        self.signal(signal);
        self.wait()
    }
}

impl Ended {
    /// The output of a process that succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.status, 0, "{self:?}");
        self.out
    }

    #[track_caller]
    pub fn fails(self, status: i32, saying: &[&str]) {
        assert_eq!(self.status, status, "{self:?}");
        super::assert_has(&(self.out + &self.err), saying);
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
