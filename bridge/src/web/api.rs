//! What the page asks for: the status, one screen of points, and the metrics.

use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use rtud_control::status::{Diagnosis, Fault, Started, Status, prometheus};
use rtud_control::{Client, meter};
use rtud_image::{Image, Point, Slave};
use serde_json::{Value as Json, json};

use super::traffic::Traffic;
use crate::Bridge;

/// However many pages are open, the service is asked for its status at most this often.
const STATUS_INTERVAL: Duration = Duration::from_millis(500);
const POINTS_PER_PAGE: usize = 25;

type SharedStatus = Result<Arc<Status>, String>;

pub struct Api {
    bridge: Arc<Bridge>,
    image: OnceLock<Image>,
    status: Mutex<Option<(Instant, SharedStatus)>>,
    /// How the service was started when it last answered.
    started: Mutex<Option<Started>>,
    pub traffic: Arc<Traffic>,
}

impl Api {
    pub fn new(bridge: Arc<Bridge>) -> Self {
        let traffic = Traffic::start(bridge.config.image());
        Self { bridge, image: OnceLock::new(), status: Mutex::default(), started: Mutex::default(), traffic }
    }

    fn image(&self) -> rtud_image::Result<&Image> {
        if let Some(image) = self.image.get() {
            return Ok(image);
        }
        let image = Image::options().read_only(true).open(self.bridge.config.image())?;
        Ok(self.image.get_or_init(|| image))
    }

    fn service_status(&self) -> SharedStatus {
        let mut cached = self.status.lock().unwrap();
        cached.take_if(|(time, _)| time.elapsed() > STATUS_INTERVAL);
        let (_, status) = cached.get_or_insert_with(|| {
            let mut status = Client::status(self.bridge.config.image()).map_err(|cause| cause.to_string());
            if let Ok(status) = &mut status {
                status.add_from_image();
                *self.started.lock().unwrap() = Some(status.started.clone());
            }
            (Instant::now(), status.map(Arc::new))
        });
        status.clone()
    }

    pub fn status(&self) -> Json {
        let (status, image) = (self.service_status(), self.image().ok());
        let diagnosis = match &status {
            Ok(status) => Diagnosis::of(status, &self.bridge.feeds(image)),
            Err(cause) => {
                let has_gone = !image.is_some_and(Image::service_is_alive);
                let advice =
                    self.started.lock().unwrap().as_ref().filter(|_| has_gone).map_or(cause.clone(), Started::revive);
                let verdict = String::from("Lost the service, so the master gets no answers");
                Diagnosis { faults: vec![Fault::new(&verdict, advice)], verdict, grave: 1, ..Diagnosis::default() }
            }
        };
        json!({
            "image": self.bridge.config.image(),
            "service": status.as_deref().ok(),
            "diagnosis": diagnosis,
            "meters": image.and_then(|image| meters(image).ok()).unwrap_or_default(),
            "connections": self.bridge.connection_reports().collect::<Vec<_>>(),
            "sources": self.bridge.sources.iter().map(|it| self.bridge.source_report(it)).collect::<Vec<_>>(),
        })
    }

    /// Unless `all` are wanted or a filter is given, a meter has only its main points, its fed inputs and its settings.
    pub fn points(&self, filter: &str, page: usize, all: bool) -> Json {
        let failed = |cause: rtud_image::Error| json!({ "problem": cause.to_string(), "points": [], "total": 0, "page": 0, "pages": 1 });
        self.read_points(&filter.to_lowercase(), page, all || !filter.is_empty()).unwrap_or_else(failed)
    }

    fn read_points(&self, filter: &str, page: usize, all: bool) -> rtud_image::Result<Json> {
        let image = self.image()?;
        let layout = image.layout()?;
        let matches = |point: &Point| point.name.to_lowercase().contains(filter) || address(point).contains(filter);
        let mut found = Vec::new();
        for slave in layout.slaves() {
            let (image, is_meter) = (image.slave(slave.id())?, meter::is_meter(slave));
            let main: Vec<_> = meter::main_points(slave).map(|point| &point.name).collect();
            for point in slave.points().iter().filter(|point| filter.is_empty() || matches(point)) {
                let is_set =
                    || point.formula.is_none() && image.readings([&point.name]).is_ok_and(|it| it[0].age.is_some());
                let rank = match (main.iter().position(|&name| *name == point.name), point.wire_place()) {
                    (Some(place), _) => (0, place),
                    (_, None) if is_set() => (1, 0),
                    (_, Some(_)) if !is_meter || is_set() => (2, 0),
                    (_, Some(_)) => (3, 0),
                    (_, None) => (4, 0),
                };
                found.extend((all || !is_meter || rank.0 < 3).then_some((slave, rank, point)));
            }
        }
        found.sort_by_key(|&(slave, rank, _)| (slave.id(), rank));
        let pages = found.len().div_ceil(POINTS_PER_PAGE).max(1);
        let page = page.min(pages - 1);
        let shown = found.iter().skip(page * POINTS_PER_PAGE).take(POINTS_PER_PAGE);
        let rows = shown.map(|&(slave, _, point)| row(image, slave, point)).collect::<Result<Vec<_>, _>>()?;
        Ok(json!({ "points": rows, "total": found.len(), "page": page, "pages": pages }))
    }

    pub fn metrics(&self) -> String {
        let mut text = prometheus::metrics(self.bridge.config.image(), self.service_status().as_deref().ok());
        let reports = self.bridge.reports();
        let families = [
            ("up", "gauge", "Whether the source's latest message was used, and is not overdue."),
            ("updates_total", "counter", "Messages that were used."),
            ("failures_total", "counter", "Messages and attempts that set nothing."),
        ];
        for (column, (name, kind, help)) in families.into_iter().enumerate() {
            text += &format!("# HELP rtud_bridge_source_{name} {help}\n# TYPE rtud_bridge_source_{name} {kind}\n");
            for (index, report) in reports.iter().enumerate() {
                let up = report.successes > 0 && report.problem.is_none();
                let value = [u64::from(up), report.successes, report.failures][column];
                // Two sources may have one address, and Prometheus wants each series once.
                let twins = reports[..index].iter().filter(|earlier| earlier.name == report.name).count();
                let suffix = if twins == 0 { String::new() } else { format!(" ({})", twins + 1) };
                let source = prometheus::label("source", &format!("{}{suffix}", report.name));
                text += &format!("rtud_bridge_source_{name}{{{source}}} {value}\n");
            }
        }
        text
    }
}

/// The main points of the first few meters.
fn meters(image: &Image) -> rtud_image::Result<Vec<Vec<Json>>> {
    let layout = image.layout()?;
    let meters = layout.slaves().iter().filter(|slave| meter::is_meter(slave)).take(8);
    meters.map(|slave| meter::main_points(slave).map(|point| row(image, slave, point)).collect()).collect()
}

fn row(image: &Image, slave: &Slave, point: &Point) -> rtud_image::Result<Json> {
    let reading = image.slave(slave.id())?.readings([&point.name])?.remove(0);
    Ok(json!({
        "slave": slave.id().get(),
        "name": point.name,
        "address": address(point),
        "unit": point.unit,
        "text": reading.value.to_string(),
        "number": reading.value.as_f64(),
        "age": reading.age.map(|age| age.as_secs_f64()),
        "stale": reading.stale,
    }))
}

fn address(point: &Point) -> String {
    point.wire_place().map(|(table, range)| format!("{table}:{range}")).unwrap_or_default()
}
