//! What the page asks for: the status, one screen of points, and the metrics.

use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use rtud_control::Client;
use rtud_control::status::{Status, prometheus};
use rtud_image::{Image, Point, SlaveId};
use serde_json::{Value as Json, json};

use super::Reports;
use super::traffic::Traffic;

/// However many pages are open, the service is asked for its status at most this often.
const STATUS_INTERVAL: Duration = Duration::from_millis(500);
const POINTS_PER_PAGE: usize = 25;

type SharedStatus = Result<Arc<Status>, String>;

pub struct Api {
    image_name: String,
    image: OnceLock<Image>,
    status: Mutex<Option<(Instant, SharedStatus)>>,
    reports: Reports,
    pub traffic: Arc<Traffic>,
}

impl Api {
    pub fn new(image_name: &str, reports: Reports) -> Self {
        let traffic = Traffic::start(image_name);
        Self { image_name: image_name.into(), image: OnceLock::new(), status: Mutex::default(), reports, traffic }
    }

    fn service_status(&self) -> SharedStatus {
        let mut cached = self.status.lock().unwrap();
        cached.take_if(|(time, _)| time.elapsed() > STATUS_INTERVAL);
        let (_, status) = cached.get_or_insert_with(|| {
            let mut status = Client::status(&self.image_name).map_err(|cause| cause.to_string());
            if let Ok(status) = &mut status {
                status.add_from_image();
            }
            (Instant::now(), status.map(Arc::new))
        });
        status.clone()
    }

    pub fn status(&self) -> Json {
        let status = self.service_status();
        let (service, problem) = (status.as_deref().ok(), status.as_ref().err());
        json!({ "image": self.image_name, "service": service, "problem": problem, "sources": (self.reports)() })
    }

    pub fn points(&self, filter: &str, page: usize) -> Json {
        let failed = |cause: rtud_image::Error| json!({ "problem": cause.to_string(), "points": [], "total": 0, "page": 0, "pages": 1 });
        self.read_points(&filter.to_lowercase(), page).unwrap_or_else(failed)
    }

    fn read_points(&self, filter: &str, page: usize) -> rtud_image::Result<Json> {
        let image = match self.image.get() {
            Some(image) => image,
            None => {
                let image = Image::options().read_only(true).open(&self.image_name)?;
                self.image.get_or_init(|| image)
            }
        };
        let layout = image.layout()?;
        let all = layout.slaves().iter().flat_map(|slave| slave.points().iter().map(|point| (slave.id(), point)));
        let matches = |point: &Point| point.name.to_lowercase().contains(filter) || address(point).contains(filter);
        let mut found: Vec<(SlaveId, &Point)> = all.filter(|(_, point)| filter.is_empty() || matches(point)).collect();
        // Points that are being fed come first, then the master's view, then inputs that nobody uses.
        found.sort_by_key(|&(slave, point)| {
            let is_input = point.wire_place().is_none() && point.formula.is_none();
            let is_fed =
                || image.slave(slave).and_then(|it| it.readings([&point.name])).is_ok_and(|it| it[0].age.is_some());
            (slave, !(is_input && is_fed()), point.wire_place().is_none())
        });
        let pages = found.len().div_ceil(POINTS_PER_PAGE).max(1);
        let page = page.min(pages - 1);
        let mut rows = Vec::new();
        for &(slave, point) in found.iter().skip(page * POINTS_PER_PAGE).take(POINTS_PER_PAGE) {
            let reading = image.slave(slave)?.readings([&point.name])?.remove(0);
            rows.push(json!({
                "slave": slave.get(),
                "name": point.name,
                "address": address(point),
                "unit": point.unit,
                "text": reading.value.to_string(),
                "number": reading.value.as_f64(),
                "age": reading.age.map(|age| age.as_secs_f64()),
                "stale": reading.stale,
            }));
        }
        Ok(json!({ "points": rows, "total": found.len(), "page": page, "pages": pages }))
    }

    pub fn metrics(&self) -> String {
        let mut text = prometheus::metrics(&self.image_name, self.service_status().as_deref().ok());
        let reports = (self.reports)();
        let families = [
            ("up", "gauge", "Whether the source's latest message was used."),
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

fn address(point: &Point) -> String {
    point.wire_place().map(|(table, range)| format!("{table}:{range}")).unwrap_or_default()
}
