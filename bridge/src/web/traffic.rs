//! The latest frames. One monitor serves all pages, and runs only while a page is open.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use rtud_control::{Client, MonitorEvent, MonitorFrame};
use serde_json::{Value as Json, json};

use crate::RETRY;

const KEPT_FRAMES: usize = 300;
/// The monitor stops at the first frame that comes this long after a page last asked.
const LINGER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Traffic {
    recent: Mutex<Recent>,
    asked: Condvar,
}

#[derive(Default)]
struct Recent {
    frames: VecDeque<MonitorFrame>,
    /// How many frames there have been, kept or not.
    count: u64,
    last_asked: Option<Instant>,
}

impl Recent {
    fn is_wanted(&self) -> bool {
        self.last_asked.is_some_and(|time| time.elapsed() < LINGER)
    }
}

impl Traffic {
    pub fn start(image: &str) -> Arc<Self> {
        let traffic = Arc::new(Self::default());
        let (shared, image) = (traffic.clone(), image.to_owned());
        thread::spawn(move || {
            loop {
                drop(shared.asked.wait_while(shared.recent.lock().unwrap(), |recent| !recent.is_wanted()));
                // The page learns from the status why there is no service.
                if let Ok(monitor) = Client::monitor(&image) {
                    shared.record(monitor);
                }
                thread::sleep(RETRY);
            }
        });
        traffic
    }

    fn record(&self, mut monitor: Client) {
        while let Ok(event) = monitor.receive() {
            let mut recent = self.recent.lock().unwrap();
            match event {
                _ if !recent.is_wanted() => return,
                MonitorEvent::Watching => {}
                MonitorEvent::Lost(frames) => recent.count += frames,
                MonitorEvent::Frame(frame) => {
                    if recent.frames.len() == KEPT_FRAMES {
                        recent.frames.pop_front();
                    }
                    recent.frames.push_back(frame);
                    recent.count += 1;
                }
            }
        }
    }

    /// The frames from number `from` on, and the number to ask for next.
    pub fn since(&self, from: u64) -> Json {
        let mut recent = self.recent.lock().unwrap();
        recent.last_asked = Some(Instant::now());
        self.asked.notify_one();
        // A number from the future is from before the bridge restarted.
        let new = recent.count.checked_sub(from).unwrap_or(recent.count);
        let shown = new.min(recent.frames.len() as u64);
        let frames: Vec<_> = recent.frames.iter().skip(recent.frames.len() - shown as usize).collect();
        json!({ "frames": frames, "skipped": if from == 0 { 0 } else { new - shown }, "next": recent.count })
    }
}
