//! The service's end of the control socket. It never waits for a client.

use std::fs::{self, Permissions};
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags};
use rtud_image::service::{Claim, uptime};
use serde::Serialize;

use super::frames::FrameDescriber;
use super::{MONITOR, MonitorEvent, PATIENCE, STATUS, socket_path};
use crate::config::Config;
use crate::service::Log;
use crate::service::lines::Lines;
use crate::service::listeners::Listeners;
use crate::service::status::Status;

const MAX_CLIENTS: usize = 32;
/// A claim is the longest.
const MAX_REQUEST: usize = 64;
/// Fewer than that, so that monitors cannot keep `rtud status` out.
const MAX_MONITORS: usize = 8;
/// What may wait for one monitor, beside the socket's own buffer.
const MAX_BACKLOG: usize = 64 << 10;
/// How often the lines' frames are fetched while anyone watches. Waking the main thread would cost a line time.
const DRAIN: Duration = Duration::from_millis(10);
/// How soon a client that could not be accepted, for lack of a descriptor, is tried again.
const REST: Duration = Duration::from_millis(100);

#[derive(PartialEq)]
enum Stage {
    Asking(Vec<u8>),
    Answered,
    /// It wants to answer requests, and is handed on.
    Claiming(Claim),
    /// With the frames that it has lost and not been told of.
    Watching(u64),
}

struct Peer {
    stream: UnixStream,
    since: Duration,
    stage: Stage,
    backlog: Vec<u8>,
}

pub(in crate::service) struct Server {
    path: PathBuf,
    group: Option<u32>,
    /// With the socket file's inode.
    listener: Option<(UnixListener, u64)>,
    peers: Vec<Peer>,
    complained: bool,
    /// The socket is then readable all the time, and must not be waited for.
    cannot_accept: bool,
    describer: FrameDescriber,
}

fn inode(path: &Path) -> Option<u64> {
    fs::symlink_metadata(path).ok().map(|metadata| metadata.ino())
}

impl Server {
    /// The caller owns the image, so whatever has the socket's name is left over.
    pub fn new(image: &str, group: Option<u32>, log: &Log) -> Self {
        let mut server = Self {
            path: socket_path(image),
            group,
            listener: None,
            peers: Vec::new(),
            complained: false,
            cannot_accept: false,
            describer: FrameDescriber::default(),
        };
        server.keep_bound(log);
        server
    }

    fn is_bound(&self) -> bool {
        self.listener.as_ref().is_some_and(|(_, ours)| inode(&self.path) == Some(*ours))
    }

    /// Makes the socket anew if it was removed. Serving does not depend on it.
    pub fn keep_bound(&mut self, log: &Log) {
        if self.is_bound() {
            return;
        }
        self.listener = None;
        match self.bind() {
            Ok(listener) => {
                self.listener = inode(&self.path).map(|inode| (listener, inode));
                self.complained = false;
            }
            Err(cause) if !self.complained => {
                let path = self.path.display();
                log.warn(format_args!("status and monitor will not work: cannot make {path}: {cause}"));
                self.complained = true;
            }
            Err(_) => {}
        }
    }

    /// The socket is made under another name and then renamed, so that the real one is never free for others to take.
    fn bind(&self) -> io::Result<UnixListener> {
        let draft = self.path.with_file_name(format!(".rtud-socket-{}-{}", std::process::id(), uptime().as_nanos()));
        let listener = UnixListener::bind(&draft)?;
        if let Err(cause) = self.share_and_rename(&draft) {
            // The first error is the one to report.
            let _ = fs::remove_file(&draft);
            return Err(cause);
        }
        listener.set_nonblocking(true)?;
        Ok(listener)
    }

    fn share_and_rename(&self, draft: &Path) -> io::Result<()> {
        std::os::unix::fs::lchown(draft, None, self.group)?;
        fs::set_permissions(draft, Permissions::from_mode(0o660))?;
        // No file can be renamed over a folder. Anything else stays until the rename replaces it.
        let _ = fs::remove_dir(&self.path);
        fs::rename(draft, &self.path)
    }

    pub fn share_with(&mut self, group: Option<u32>, log: &Log) {
        if std::mem::replace(&mut self.group, group) != group {
            self.listener = None;
            self.keep_bound(log);
        }
    }

    pub fn descriptors(&self) -> impl Iterator<Item = PollFd<'_>> {
        let listener = self.listener.iter().filter(|_| !self.cannot_accept);
        let listener = listener.map(|(listener, _)| PollFd::new(listener.as_fd(), PollFlags::POLLIN));
        listener.chain(self.peers.iter().map(|peer| {
            let writable = if peer.backlog.is_empty() { PollFlags::empty() } else { PollFlags::POLLOUT };
            PollFd::new(peer.stream.as_fd(), writable | PollFlags::POLLIN)
        }))
    }

    /// Does all that can be done at once. Returns when to call it again, if no descriptor says so sooner.
    pub fn serve(
        &mut self,
        lines: &mut Lines,
        listeners: &Listeners,
        config: &Config,
        status: impl Fn(&Lines) -> Status,
    ) -> Option<Duration> {
        self.accept();
        self.pass_on(lines, listeners, config);
        self.peers.retain_mut(|peer| peer.listen(|| status(lines)));
        let mut monitors = 0;
        self.peers.retain(|peer| {
            monitors += usize::from(peer.is_watching());
            !peer.is_watching() || monitors <= MAX_MONITORS
        });
        for served in &lines.all {
            served.line.watch(monitors > 0);
        }
        for listener in listeners.thread.listeners().iter_mut() {
            listener.captured = (monitors > 0).then(|| listener.captured.take().unwrap_or_default());
        }
        self.peers.retain_mut(Peer::speak);
        let pause = (monitors > 0).then_some(DRAIN).or(self.cannot_accept.then_some(REST));
        pause.map(|pause| uptime() + pause)
    }

    /// The clients that have come to answer requests.
    pub fn take_claims(&mut self) -> impl Iterator<Item = (UnixStream, Claim)> {
        self.peers.extract_if(.., |peer| matches!(peer.stage, Stage::Claiming(_))).filter_map(|peer| match peer.stage {
            Stage::Claiming(claim) => Some((peer.stream, claim)),
            _ => None,
        })
    }

    fn accept(&mut self) {
        self.cannot_accept = false;
        for arrival in self.listener.iter().flat_map(|(listener, _)| listener.incoming()).take(MAX_CLIENTS) {
            match arrival {
                Ok(stream) if self.peers.len() < MAX_CLIENTS && stream.set_nonblocking(true).is_ok() => {
                    let stage = Stage::Asking(Vec::new());
                    self.peers.push(Peer { stream, since: uptime(), stage, backlog: Vec::new() });
                }
                Ok(_) => {}
                Err(cause) => {
                    self.cannot_accept = !would_block(&cause);
                    break;
                }
            }
        }
    }

    /// Gives the monitors the frames since the last call.
    fn pass_on(&mut self, lines: &mut Lines, listeners: &Listeners, config: &Config) {
        for line in lines.all.iter_mut().map(|served| &mut served.line) {
            while let Some((unseen, captured)) = line.next_captured() {
                let frame = self.describer.serial(line, &captured, config);
                self.tell_all(unseen, &encode(&MonitorEvent::Frame(frame)));
            }
            self.tell_all(line.take_unseen(), &[]);
        }
        let mut taken = Vec::new();
        for listener in listeners.thread.listeners().iter_mut() {
            if let Some(queue) = listener.captured.as_mut().map(std::mem::take).filter(|queue| !queue.is_empty()) {
                taken.push((
                    listener.name(),
                    listener.settings.rules.framing,
                    queue,
                    std::mem::take(&mut listener.unseen),
                ));
            }
        }
        for (name, framing, queue, unseen) in taken {
            for captured in queue {
                let frame = self.describer.tcp(&name, framing, &captured, &config.layout);
                self.tell_all(0, &encode(&MonitorEvent::Frame(frame)));
            }
            self.tell_all(unseen, &[]);
        }
    }

    fn tell_all(&mut self, unseen: u64, frame: &[u8]) {
        for peer in &mut self.peers {
            peer.tell(unseen, frame);
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if self.is_bound() {
            // The next service removes it otherwise.
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn encode(message: &impl Serialize) -> Vec<u8> {
    (serde_json::to_string(message).expect("it is plain data") + "\n").into()
}

fn would_block(cause: &io::Error) -> bool {
    matches!(cause.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}

impl Peer {
    fn is_watching(&self) -> bool {
        matches!(self.stage, Stage::Watching(_))
    }

    /// Reads its request, and says whether to keep it.
    fn listen(&mut self, status: impl FnOnce() -> Status) -> bool {
        let mut room = [0; MAX_REQUEST];
        let count = match self.stream.read(&mut room) {
            Ok(count) => count,
            Err(cause) => return would_block(&cause) && (self.is_watching() || uptime() < self.since + PATIENCE),
        };
        let Stage::Asking(request) = &mut self.stage else { return false };
        request.extend(&room[..count]);
        if request == STATUS.as_bytes() {
            self.stage = Stage::Answered;
            self.backlog = encode(&status());
        } else if request == MONITOR.as_bytes() {
            self.stage = Stage::Watching(0);
            self.backlog = encode(&MonitorEvent::Watching);
        } else if let Some(claim) = Claim::parse(request) {
            self.stage = Stage::Claiming(claim);
        } else {
            return count > 0 && request.len() < MAX_REQUEST && !request.contains(&b'\n');
        }
        true
    }

    /// Queues a frame, if there is one, after the count of those that it has missed.
    fn tell(&mut self, unseen: u64, frame: &[u8]) {
        let Stage::Watching(lost) = &mut self.stage else { return };
        *lost += unseen;
        if self.backlog.len() >= MAX_BACKLOG {
            *lost += u64::from(!frame.is_empty());
            return;
        }
        if *lost > 0 {
            self.backlog.extend(encode(&MonitorEvent::Lost(std::mem::take(lost))));
        }
        self.backlog.extend(frame);
    }

    /// Writes what the socket takes, and says whether to keep it.
    fn speak(&mut self) -> bool {
        match self.stream.write(&self.backlog) {
            Ok(count) => drop(self.backlog.drain(..count)),
            Err(cause) => return would_block(&cause),
        }
        self.stage != Stage::Answered || !self.backlog.is_empty()
    }
}
