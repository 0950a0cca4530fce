//! Requests that an application decides on. The test is the application.

mod consent;
mod functions;
mod tcp;
mod waiting;

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rtud::protocol::{Applications, Decision, Handover, Question, Rule};
use rtud_image::{AddressRange, Kind, Point, Table};

use crate::rig::*;

const ASK_TIMEOUT: Duration = Duration::from_millis(300);
/// Longer than the turnaround and the hold time.
const A_WHILE: Duration = Duration::from_millis(60);
const WRITE: &str = "11 06 0000 0007";
const COMMAND: &str = "11 41 0102";

#[derive(Default)]
struct Queues {
    questions: VecDeque<Question>,
    decisions: VecDeque<(u64, Decision)>,
}

#[derive(Clone, Default)]
struct Application(Arc<Mutex<Queues>>);

impl Applications for Application {
    fn ask(&mut self, question: &Question) -> bool {
        self.0.lock().unwrap().questions.push_back(*question);
        true
    }

    fn next_decision(&mut self) -> Option<(u64, Decision)> {
        self.0.lock().unwrap().decisions.pop_front()
    }
}

impl Application {
    fn questions(&self) -> Vec<Question> {
        self.0.lock().unwrap().questions.drain(..).collect()
    }

    /// The only question since the last call.
    #[track_caller]
    fn question(&self) -> Question {
        let questions = self.questions();
        assert_eq!(questions.len(), 1);
        questions[0]
    }

    fn decide(&self, question: &Question, decision: Decision) {
        self.0.lock().unwrap().decisions.push_back((question.id, decision));
    }
}

fn ok(data: &str) -> Decision {
    Decision::Ok(hex(data)[..].into())
}

fn asking(point: Point) -> Point {
    changed(point, |it| it.ask = true)
}

fn handover(code: u8, range: Option<(u16, u16)>, length: Option<u8>) -> Handover {
    Handover {
        range: range.and_then(|(first, last)| AddressRange::between(first, last)),
        length,
        ..Handover::new(code)
    }
}

/// `mode` needs consent, function 65 has two bytes of data, 66 any number, and 67 only reads.
fn usual(plan: &mut Plan) {
    plan.spec.points =
        vec![changed(asking(point("mode", Table::Holding, 0, Kind::U16)), |it| it.max = Some(99.into()))];
    let read = Handover { only_reads: true, ..handover(67, None, Some(0)) };
    plan.options.handovers = vec![handover(65, None, Some(2)), handover(66, None, None), read];
}

fn rig_with(change: impl FnOnce(&mut Plan)) -> (Rig, Application) {
    let mut rig = Rig::with(|plan| {
        usual(plan);
        change(plan);
    });
    let application = Application::default();
    rig.line.station.connect(|| Box::new(application.clone()));
    (rig, application)
}

fn rig() -> (Rig, Application) {
    rig_with(|_| {})
}

/// Sends a request, and returns the question that it leads to.
#[track_caller]
fn ask(rig: &mut Rig, application: &Application, request: &str) -> Question {
    rig.send(&rtu(request));
    rig.stays_silent(A_WHILE);
    application.question()
}

/// Has a request decided, and expects `reply` or [`SILENCE`].
#[track_caller]
fn exchange(rig: &mut Rig, application: &Application, request: &str, decision: Decision, reply: &str) -> Question {
    let question = ask(rig, application, request);
    application.decide(&question, decision);
    rig.replies(&if reply.is_empty() { Vec::new() } else { rtu(reply) });
    rig.stays_silent(PATIENCE);
    question
}

/// The points of a write, as `name=value`.
fn points(rig: &Rig, question: &Question) -> Vec<String> {
    let points = question.proposal.unwrap().points(rig.service.owner.layout(), question.slave).unwrap();
    points.iter().map(|(name, value)| format!("{name}={value}")).collect()
}

fn rules(rig: &Rig) -> Vec<Rule> {
    rig.report().requests.rejections.iter().map(|((_, rejection), _)| rejection.rule).collect()
}
