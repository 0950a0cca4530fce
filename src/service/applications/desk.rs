//! Who answers what, and the questions that are open: passing each to its application, and its answer back.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use nix::sys::signal::kill;
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::Pid;
use rtud_image::service::{self, Answer, Claim, Inbox, Notice, send, uptime};
use rtud_image::{Layout, SlaveId, Subject};

use crate::protocol::{Decision, Question, Rule};
use crate::service::Log;
use crate::service::log::Limiter;
use crate::threads::{Asker, Questions};

/// For this long after the start, a question waits for an application that is still connecting again.
const RECONNECTION: Duration = Duration::from_secs(1);
const MAX_APPLICATIONS: usize = 256;
/// What one application may say before the others have their turn.
const ANSWERS_IN_A_TURN: usize = 256;

struct Application {
    socket: UnixStream,
    inbox: Inbox,
    claim: Claim,
    process: i32,
}

struct Open {
    /// With the id that it has there.
    asker: (Asker, u64),
    question: service::Question,
    subject: Subject,
    /// No two claims overlap, so the slave and the subject say which application has it.
    is_sent: bool,
}

impl Open {
    fn is_for(&self, application: &Application) -> bool {
        application.claim.covers(self.question.slave, self.subject)
    }
}

pub(super) struct Desk {
    /// The one that the questions' proposals were made under.
    pub layout: Arc<Layout>,
    questions: Arc<Questions>,
    /// It watches the applications' sockets.
    epoll: Arc<Epoll>,
    applications: Vec<Application>,
    open: Vec<Open>,
    count: u64,
    waits_until: Duration,
    log: Log,
    arrivals: Limiter,
    failures: Limiter,
}

impl Desk {
    pub fn new(layout: Arc<Layout>, questions: Arc<Questions>, epoll: Arc<Epoll>, log: Log) -> Self {
        Self {
            layout,
            questions,
            epoll,
            applications: Vec::new(),
            open: Vec::new(),
            count: 0,
            waits_until: uptime() + RECONNECTION,
            log,
            arrivals: Limiter::for_one_kind(),
            failures: Limiter::for_one_kind(),
        }
    }

    /// The process that answers these requests, if one does.
    pub fn holder(&self, slave: SlaveId, subject: Subject) -> Option<i32> {
        self.applications.iter().find(|it| it.claim.covers(slave, subject)).map(|it| it.process)
    }

    /// Grants or denies a claim. `is_needed` says whether any slave has such requests.
    pub fn admit(&mut self, socket: UnixStream, claim: Claim, is_needed: bool) {
        // Its predecessor may have only just ended.
        self.work();
        self.questions.notifier.notify();
        let process = getsockopt(&socket, sockopt::PeerCredentials).map_or(0, |peer| peer.pid());
        let rival = self.applications.iter().find_map(|other| Some((other.process, other.claim.overlap(&claim)?)));
        let notice = match rival {
            Some((other, what)) if other > 0 && kill(Pid::from_raw(other), None) == Err(Errno::ESRCH) => {
                Notice::Denied(format!("process {other} answered {what}, and a child of it still does; end that"))
            }
            Some((other, what)) => Notice::Denied(format!(
                "process {other} answers {what} already; end it, or let each name its own slave, writes or functions"
            )),
            None if self.applications.len() == MAX_APPLICATIONS => {
                Notice::Denied(format!("{MAX_APPLICATIONS} applications answer requests already, which is the limit"))
            }
            None => Notice::Granted,
        };
        if send(&socket, &notice.encode()).is_err()
            || notice != Notice::Granted
            || self.epoll.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, 0)).is_err()
        {
            return;
        }
        self.applications.push(Application { socket, inbox: Inbox::default(), claim, process });
        match self.arrivals.admits(uptime()) {
            true if is_needed => self.log.info(format_args!("process {process} answers requests")),
            true => {
                self.log.warn(format_args!("process {process} waits for requests that no `ask` or `function` gives it"))
            }
            false => {}
        }
    }

    /// Does all that needs no waiting. Returns when a question's time next runs out.
    pub fn work(&mut self) -> Option<Duration> {
        for at in (0..self.applications.len()).rev() {
            if self.listen_to(at).is_err() {
                self.dismiss(at);
            }
        }
        while let Some((asker, question)) = self.questions.next() {
            self.take(asker, &question);
        }
        let now = uptime();
        for mut open in std::mem::take(&mut self.open) {
            match self.pass_on(&mut open, now) {
                Ok(()) => self.open.push(open),
                Err(rule) => self.decide(&open, Decision::Failed(rule)),
            }
        }
        let end = |open: &Open| open.question.deadline.min(if open.is_sent { Duration::MAX } else { self.waits_until });
        self.open.iter().map(end).min()
    }

    fn take(&mut self, asker: Asker, question: &Question) {
        let Question { slave, broadcast, pdu, deadline, .. } = *question;
        let (subject, points) = match &question.proposal {
            Some(proposal) => (Subject::Writes, proposal.points(&self.layout, slave)),
            None => (Subject::Function(pdu[0]), Some(Vec::new())),
        };
        let Some(points) = points else {
            return self.questions.decide(asker, question.id, Decision::Failed(Rule::ImageDamaged));
        };
        self.count += 1;
        let (id, function, data) = (self.count, pdu[0], pdu[1..].into());
        let asked = service::Question { id, deadline, slave, broadcast, function, data, points };
        self.open.push(Open { asker: (asker, question.id), question: asked, subject, is_sent: false });
    }

    /// Sends a question if that is still to do. An error says why it is over.
    fn pass_on(&mut self, open: &mut Open, now: Duration) -> Result<(), Rule> {
        let has_time = now < open.question.deadline;
        let Some(at) = self.applications.iter().position(|it| open.is_for(it)) else {
            return if has_time && now < self.waits_until { Ok(()) } else { Err(Rule::NoApplication) };
        };
        if !has_time {
            return Err(Rule::ApplicationLate);
        } else if std::mem::replace(&mut open.is_sent, true) {
            return Ok(());
        }
        let socket = &self.applications[at].socket;
        send(socket, &Notice::Question(open.question.clone()).encode()).map_err(|cause| {
            if cause.kind() == io::ErrorKind::WouldBlock {
                return Rule::ApplicationLate;
            }
            // The next round dismisses it.
            let _ = socket.shutdown(std::net::Shutdown::Both);
            Rule::ApplicationFailed
        })
    }

    /// Passes an application's answers on. An error means that it has gone, or makes no sense.
    fn listen_to(&mut self, at: usize) -> io::Result<()> {
        for _ in 0..ANSWERS_IN_A_TURN {
            let application = &mut self.applications[at];
            let Some(message) = application.inbox.next(&application.socket)? else { break };
            let (id, answer) = Answer::decode(&message).ok_or(io::ErrorKind::InvalidData)?;
            let is_answered = |open: &Open| open.question.id == id && open.is_sent && open.is_for(application);
            let Some(open) = self.open.iter().position(is_answered).map(|place| self.open.remove(place)) else {
                continue;
            };
            let decision = match answer {
                _ if uptime() >= open.question.deadline => Decision::Failed(Rule::ApplicationLate),
                Answer::Ok(data) => Decision::Ok(data.into()),
                Answer::Exception(code) => Decision::Exception(code.get()),
                Answer::Silence => Decision::Silence,
                Answer::Dropped => Decision::Failed(Rule::ApplicationFailed),
            };
            self.decide(&open, decision);
        }
        Ok(())
    }

    /// What it has been sent goes to no successor, since it may have been executed.
    fn dismiss(&mut self, at: usize) {
        let application = self.applications.remove(at);
        let lost: Vec<_> = self.open.extract_if(.., |open| open.is_sent && open.is_for(&application)).collect();
        lost.iter().for_each(|open| self.decide(open, Decision::Failed(Rule::ApplicationFailed)));
        if self.arrivals.admits(uptime()) {
            self.log.info(format_args!("process {} answers requests no more", application.process));
        }
    }

    fn decide(&mut self, open: &Open, decision: Decision) {
        self.questions.decide(open.asker.0, open.asker.1, decision);
        if let Decision::Failed(rule) = decision
            && self.failures.admits(uptime())
        {
            let (slave, function) = (open.question.slave, open.question.function);
            self.log.warn(format_args!("slave {slave}: a request of function {function} failed: {}", rule.label()));
        }
    }
}
