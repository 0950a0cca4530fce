//! Starts the two programs, starts again one that ends, and passes signals on.

use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rtud_control::status::Started;
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::plan::{Flags, Plan};
use crate::{WRONG_CONFIGURATION, app, log, sys};

/// Docker kills a container 10 s after it has asked it to stop, and the bus must be released before that.
const STOP_TIME: Duration = Duration::from_secs(8);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// The pause doubles up to this while a program keeps failing, which spares the log.
const LONGEST_PAUSE: Duration = Duration::from_secs(16);

/// An exit status, and what to say.
pub type Failure = (u8, String);

enum State {
    Running { child: Child, since: Instant },
    Due(Instant),
    Off,
}

struct Program {
    name: &'static str,
    state: State,
    pause: Duration,
}

impl Program {
    fn new(name: &'static str) -> Self {
        Self { name, state: State::Due(Instant::now()), pause: FIRST_PAUSE }
    }

    fn due(&self) -> Option<Instant> {
        if let State::Due(time) = self.state { Some(time) } else { None }
    }

    fn start_if_due(&mut self, command: Option<Command>) -> Result<(), Failure> {
        if self.due().is_some_and(|time| time <= Instant::now()) {
            let child = command.map(|mut command| command.spawn()).transpose();
            let child = child
                .map_err(|cause| (1, format!("cannot start {}, which must be beside rtud-run: {cause}", self.name)))?;
            self.state = child.map_or(State::Off, |child| State::Running { child, since: Instant::now() });
        }
        Ok(())
    }

    fn signal(&self, signal: Signal) {
        if let State::Running { child, .. } = &self.state {
            // Until it is waited for, the id is still the child's.
            let _ = kill(Pid::from_raw(child.id() as i32), signal);
        }
    }

    /// True once after each end. It is then due again, unless its configuration is wrong.
    fn has_ended(&mut self) -> bool {
        let State::Running { child, since } = &mut self.state else { return false };
        let (Ok(Some(status)), lifetime) = (child.try_wait(), since.elapsed()) else { return false };
        if status.code() == Some(WRONG_CONFIGURATION.into()) {
            self.state = State::Off;
        } else {
            let pause = if lifetime > LONGEST_PAUSE { FIRST_PAUSE } else { self.pause };
            log(format_args!("{} has ended ({status}), and is started again in {pause:?}", self.name));
            (self.state, self.pause) = (State::Due(Instant::now() + pause), LONGEST_PAUSE.min(2 * pause));
        }
        true
    }

    /// False if it was running and did not end well.
    fn stop(&mut self, signal: Signal) -> bool {
        self.signal(signal);
        let State::Running { mut child, .. } = std::mem::replace(&mut self.state, State::Off) else { return true };
        let deadline = Instant::now() + STOP_TIME;
        while matches!(child.try_wait(), Ok(None)) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(10));
        }
        let _ = child.kill();
        child.wait().is_ok_and(|status| status.success())
    }
}

struct Supervision<'a> {
    plan: Plan,
    image: &'a str,
    programs: PathBuf,
    service: Program,
    bridge: Program,
}

pub fn run(image: &str, make_plan: impl Fn() -> Result<Plan, String>) -> Result<(), Failure> {
    let signals = catch_signals().map_err(|cause| (1, format!("cannot catch signals: {cause}")))?;
    let own = std::env::current_exe().map_err(|cause| (1, format!("cannot find this program's folder: {cause}")))?;
    let mut all = Supervision {
        plan: make_plan().map_err(|cause| (WRONG_CONFIGURATION, cause))?,
        image,
        programs: own.with_file_name(""),
        service: Program::new("rtud"),
        bridge: Program::new("rtud-bridge"),
    };
    if let Some((image, id)) = all.plan.id.map(|id| (image.to_owned(), id)) {
        std::thread::spawn(move || app::restore_id(&image, id));
    }
    let outcome = all.keep_running(&signals, make_plan);
    // The bridge has nothing to save.
    all.bridge.stop(Signal::SIGKILL);
    if !all.service.stop(Signal::SIGTERM) {
        all.release();
        return outcome.and(Err((1, "rtud did not stop cleanly".into())));
    }
    outcome
}

fn catch_signals() -> std::io::Result<Receiver<i32>> {
    let (mut signals, (sender, receiver)) = (Signals::new([SIGCHLD, SIGHUP, SIGINT, SIGTERM])?, mpsc::channel());
    std::thread::Builder::new().spawn(move || signals.forever().try_for_each(|signal| sender.send(signal)))?;
    Ok(receiver)
}

impl Supervision<'_> {
    fn keep_running(
        &mut self,
        signals: &Receiver<i32>,
        make_plan: impl Fn() -> Result<Plan, String>,
    ) -> Result<(), Failure> {
        loop {
            self.tend()?;
            let due = self.service.due().into_iter().chain(self.bridge.due()).min();
            match signals.recv_timeout(due.map_or(Duration::MAX, |time| time.saturating_duration_since(Instant::now())))
            {
                Ok(SIGINT | SIGTERM) => return Ok(()),
                Ok(SIGHUP) => match make_plan() {
                    Ok(plan) => self.reload(plan),
                    Err(cause) => log(format_args!("nothing is reloaded: {cause}")),
                },
                _ => {}
            }
        }
    }

    fn tend(&mut self) -> Result<(), Failure> {
        if self.service.has_ended() {
            if matches!(self.service.state, State::Off) {
                return Err((WRONG_CONFIGURATION, "the service's configuration is wrong; see above".into()));
            }
            self.release();
        }
        if self.bridge.has_ended() && matches!(self.bridge.state, State::Off) {
            // Nothing else feeds the app's meter, and without the page only its end tells the user.
            if self.plan.is_app {
                return Err((WRONG_CONFIGURATION, "the bridge's configuration is wrong; see above".into()));
            }
            log("the bridge's configuration is wrong, and the service goes on without it; see above");
        }
        self.service.start_if_due(Some(self.command(&["rtud", "serve"], &self.plan.service)))?;
        self.bridge.start_if_due(self.plan.bridge.as_ref().map(|flags| self.command(&["rtud-bridge"], flags)))
    }

    fn reload(&mut self, plan: Plan) {
        self.plan = plan;
        self.service.signal(Signal::SIGHUP);
        self.bridge.stop(Signal::SIGKILL);
        self.bridge = Program::new(self.bridge.name);
    }

    /// A service that was killed may have left the driver on, which jams the bus. The command reports its own failure.
    fn release(&self) {
        let _ = self.command(&["rtud", "release"], &self.plan.service).status();
    }

    fn command(&self, words: &[&str], flags: &Flags) -> Command {
        let mut command = Command::new(self.programs.join(words[0]));
        command.args(&words[1..]).args(flags).args(["--image", self.image]).stdin(Stdio::null());
        command.envs(self.plan.is_app.then_some((Started::APP_VARIABLE, "1")));
        sys::end_with_us(&mut command);
        command
    }
}
