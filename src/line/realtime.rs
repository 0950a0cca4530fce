//! Real-time priority and locked memory, and how to grant them.

use std::thread::JoinHandle;

use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use nix::sys::signal::{SigSet, Signal};

pub use super::sys::keep_heap_small;
use super::{Error, Realtime, Settings, sys};
use crate::{container, threads};

/// How to grant what [`grant`] and [`lock_memory`] need.
pub fn how_to_grant() -> &'static str {
    let allows = |resource, wanted| getrlimit(resource).is_ok_and(|(soft, _)| soft >= wanted);
    if !container::is_inside() {
        "run it from the systemd unit (LimitRTPRIO=, LimitMEMLOCK=), add rtprio and memlock for the user to \
         /etc/security/limits.conf, or run `sudo setcap cap_sys_nice,cap_ipc_lock+ep` on the program"
    } else if container::is_app() {
        "the app has asked the Supervisor for it, and no option changes that"
    } else if allows(Resource::RLIMIT_RTPRIO, 99) && allows(Resource::RLIMIT_MEMLOCK, RLIM_INFINITY) {
        "the container's limits allow it, so its cgroup has no real-time budget; see cpu_rt_runtime in docs/containers.md"
    } else {
        "give the container ulimits: { rtprio: 99, memlock: -1 } (docs/containers.md)"
    }
}

/// Gives a thread the CPU and priority that `settings` ask for. Returns what was refused and may be done without.
pub fn grant<T>(thread: &JoinHandle<T>, settings: &Settings) -> Result<Option<String>, Error> {
    let (device, priority) = (settings.device.display(), settings.priority);
    if let Some(cpu) = settings.cpu.filter(|&cpu| sys::set_cpu(thread, cpu).is_err()) {
        return Err(Error::Unsuited(format!(
            "cpu = {cpu} for {device} is no CPU that rtud may use; they count from 0"
        )));
    }
    let refused =
        (settings.realtime != Realtime::Off).then(|| sys::set_fifo_priority(thread, priority).err()).flatten();
    match refused.map(|cause| format!("SCHED_FIFO priority {priority} ({})", cause.desc())) {
        Some(what) if settings.realtime == Realtime::Required => Err(required(&what)),
        refused => Ok(refused),
    }
}

/// What [`grant`] would say, without a line.
pub fn probe(settings: &Settings) -> Result<Option<String>, Error> {
    let (done, waiting) = std::sync::mpsc::channel::<()>();
    let thread = threads::spawn("probe", move || waiting.recv().is_ok());
    let thread = thread.map_err(|cause| Error::Refused(format!("cannot start a thread: {cause}")))?;
    let granted = grant(&thread, settings);
    drop(done);
    thread.join().map_or_else(|panic| std::panic::resume_unwind(panic), |_| granted)
}

/// The error for something that `realtime = "required"` needs and was refused.
pub fn required(what: &str) -> Error {
    Error::Refused(format!("real time is required, and rtud was refused {what}; {}", how_to_grant()))
}

/// Keeps all that is mapped now in memory. Later mappings stay unlocked, so reaching the limit never fails an
/// allocation; call it again when the line threads have new ones.
pub fn lock_memory() -> Result<(), String> {
    sys::trim_heap();
    mlockall(MlockAllFlags::MCL_CURRENT).map_err(|cause| format!("locked memory ({})", cause.desc()))
}

/// Makes the calling thread's sleeps exact, and leaves signals to other threads.
pub fn prepare_this_thread() {
    let mut signals = SigSet::all();
    // Faults must reach the thread that caused them.
    for it in [Signal::SIGBUS, Signal::SIGSEGV, Signal::SIGILL, Signal::SIGFPE] {
        signals.remove(it);
    }
    // Neither call can fail with these arguments, and the thread would work without them.
    let _ = signals.thread_block();
    let _ = nix::sys::prctl::set_timerslack(1);
}
