//! `rtud-bridge check`.

mod outlook;
mod sample;

use std::io::Write;
use std::time::Duration;

use rtud_control::words::some;
use rtud_image::{Image, Layout};

use crate::source::{Assignment, Raws, Source, payload};
use crate::{Bridge, Peers};
use sample::Sample;

/// What is said under one heading.
#[derive(Default)]
struct Section {
    lines: Vec<String>,
    problems: Vec<String>,
}

/// With `wait`, each source is asked once. Returns whether all is well.
pub fn run(bridge: &Bridge, peers: &Peers, wait: Option<Duration>) -> Result<bool, String> {
    let image = &Image::options().read_only(true).open(bridge.config.image()).map_err(|cause| cause.to_string())?;
    let layout = &*image.layout().map_err(|cause| cause.to_string())?;
    let samples = wait.map(|wait| sample::all(&bridge.sources, peers, wait, |source| source.max_age(image, layout)));
    let (mut sections, mut fed) = (Vec::new(), Vec::new());
    for (index, source) in bridge.sources.iter().enumerate() {
        let (mapping, mut section) = (&source.mapping, Section::default());
        section.problems.extend((0..mapping.fields.len()).filter_map(|it| mapping.target(image, layout, it).err()));
        let mut targets = mapping.targets(image, layout);
        match samples.as_ref().map(|samples| &samples[index]) {
            _ if !section.problems.is_empty() => {}
            None => section.lines.push("the image has its points".into()),
            Some(sample) => match describe(source, image, layout, sample, &mut section) {
                Ok(given) => targets.retain(|(index, _)| given.contains(index)),
                Err(cause) => section.problems.push(cause),
            },
        }
        outlook::add_pace(source, layout, &targets, &mut section);
        let points: Vec<_> =
            targets.into_iter().filter_map(|(_, target)| Some((target.slave, target.point?))).collect();
        let shared = some(points.iter().filter(|it| fed.contains(*it)).map(|(_, point)| &point.name));
        if !shared.is_empty() {
            section.lines.push(format!("note: an earlier source sets {shared} too, and the later message counts"));
        }
        fed.extend(points);
        sections.push((source.health.name.clone(), section));
    }
    for slave in layout.slaves() {
        let problems = outlook::lack_of_power(image, slave, &fed).into_iter().collect();
        sections.push((format!("slave {}", slave.id()), Section { problems, ..Section::default() }));
    }
    let problems = bridge.config.mqtt.iter().flat_map(|mqtt| outlook::idle_patterns(mqtt, layout)).collect();
    sections.push(("[mqtt]".into(), Section { problems, ..Section::default() }));
    print(&sections)
}

fn print(sections: &[(String, Section)]) -> Result<bool, String> {
    let mut report = String::new();
    for (title, Section { lines, problems }) in sections.iter().filter(|(_, it)| it.lines.len() + it.problems.len() > 0)
    {
        report += &format!("{title}\n");
        report.extend(lines.iter().map(|line| format!("  {line}\n")));
        report.extend(problems.iter().map(|problem| format!("  problem: {problem}\n")));
    }
    let all_well = sections.iter().all(|(_, section)| section.problems.is_empty());
    if all_well {
        report += "The configuration is valid.\n";
    }
    let report = report.replace(|letter: char| letter.is_control() && letter != '\n', " ");
    std::io::stdout().write_all(report.as_bytes()).map_err(|cause| cause.to_string())?;
    Ok(all_well)
}

/// Adds what the sample would set, and returns the indices of those fields.
fn describe(
    source: &Source,
    image: &Image,
    layout: &Layout,
    sample: &Sample,
    section: &mut Section,
) -> Result<Vec<usize>, String> {
    let raws: &Raws = sample.raws.as_ref().map_err(String::clone)?;
    let plan = source.mapping.plan(image, layout, raws)?;
    for assignment @ Assignment { index, key, target, value } in &plan.assignments {
        image.slave(target.slave).and_then(|image| image.check(*key, value.clone())).map_err(|it| it.to_string())?;
        let remark = match sample.is_retained[*index] {
            true if assignment.can_go_stale() => ", but not from this retained message: it has a `max_age`",
            true => ", if nobody has set it: the message is retained",
            false => "",
        };
        let (from, slave) = (payload::place(&source.mapping.fields[*index].1.from), target.slave);
        section.lines.push(format!("{from} would set {key} = {value} in slave {slave}{remark}"));
        section.problems.extend(target.point.and_then(|point| point.doubt_about(value.as_f64()?)));
    }
    let given: Vec<_> = plan.assignments.iter().map(|it| it.index).collect();
    let absent =
        source.mapping.fields.iter().enumerate().filter(|(index, (_, field))| field.optional && !given.contains(index));
    section.lines.extend(absent.map(|(_, (key, _))| format!("it gives no {key}, which is optional")));
    if plan
        .assignments
        .iter()
        .any(|it| it.can_go_stale() && sample.is_retained[it.index] && outlook::is_needed(layout, &it.target))
    {
        section.problems.push(
            "only a retained message came, so the master will get no answers; have the device publish at least once \
             within `max_age`, or --wait longer"
                .into(),
        );
    }
    match plan.assignments.iter().any(|it| it.can_go_stale() && outlook::is_needed(layout, &it.target)) {
        true => section.problems.extend(sample.slowness.clone()),
        false => section.lines.extend(sample.slowness.iter().map(|note| format!("note: {note}"))),
    }
    section.problems.extend(plan.remarks.into_iter().chain(sample.problem.clone()));
    Ok(given)
}
