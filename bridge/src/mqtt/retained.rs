//! What earlier runs have left with the broker, so that it is neither sent again nor left behind.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::{Duration, Instant};

use rtud_image::{Key, Slave};
use rumqttc::{Client, Connection, ConnectionError, Event, Packet, QoS, SubscribeFilter};
use serde_json::Value as Json;

use super::{PROBE, topics};

/// Some brokers send retained messages only after their answers to later requests.
const QUIET: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(3);
/// More than a map's worth is not ours.
const MAX_BYTES: usize = 32 << 20;

/// Our retained messages, by topic.
///
/// Others may publish under the prefix too. So a value counts only if the map has its point, if an index or an entity
/// names it, or if it is that of an address.
pub fn survey(
    client: &Client,
    connection: &mut Connection,
    prefix: &str,
    discovery: Option<&str>,
    slaves: &[Slave],
) -> Result<HashMap<String, String>, Box<ConnectionError>> {
    let mut found = collect(client, connection, vec![format!("{prefix}/+"), format!("{prefix}/+/+")])?;
    let mut ours = HashSet::new();
    for (topic, list) in found.iter().filter(|(topic, _)| topic.starts_with(&topics::index(prefix, ""))) {
        ours.extend(list.lines().map(|line| format!("{prefix}/{line}")).chain([topic.clone()]));
    }
    for slave in slaves {
        ours.extend(slave.points().iter().map(|point| topics::value(prefix, slave.id(), &point.name)));
    }
    let mut announced = HashMap::new();
    if let Some(discovery) = discovery {
        let ids = found.keys().filter_map(|topic| Some(topics::split_value(prefix, topic)?.0));
        let ids: BTreeSet<_> = ids.chain(slaves.iter().map(Slave::id)).collect();
        let filter = |id| format!("{discovery}/+/{}/+/config", topics::device(prefix, id));
        announced = collect(client, connection, ids.into_iter().map(filter).collect())?;
        let state_topic =
            |config: &String| Some(serde_json::from_str::<Json>(config).ok()?["state_topic"].as_str()?.to_owned());
        ours.extend(announced.values().filter_map(state_topic));
    }
    let is_of_address =
        |topic| matches!(topics::split_value(prefix, topic), Some((_, name)) if matches!(name.into(), Key::At(..)));
    ours.extend(found.keys().filter(|topic| is_of_address(topic)).cloned());
    found.retain(|topic, _| ours.contains(topic));
    found.extend(announced);
    Ok(found)
}

fn collect(
    client: &Client,
    connection: &mut Connection,
    filters: Vec<String>,
) -> Result<HashMap<String, String>, Box<ConnectionError>> {
    let mut found = HashMap::new();
    // The queue of requests is short, and only this thread empties it.
    for filters in filters.chunks(super::QUEUED_REQUESTS / 4) {
        let asked =
            client.try_subscribe_many(filters.iter().map(|it| SubscribeFilter::new(it.clone(), QoS::AtMostOnce)));
        asked.and_then(|()| client.try_unsubscribe(PROBE)).map_err(|_| ConnectionError::RequestsDone)?;
        let (end, mut has_answered, mut bytes) = (Instant::now() + PATIENCE, false, 0);
        while let Ok(event) = connection.recv_timeout(if has_answered { QUIET } else { PATIENCE }) {
            match event? {
                _ if Instant::now() > end || bytes > MAX_BYTES => break,
                Event::Incoming(Packet::SubAck(_)) => has_answered = false,
                Event::Incoming(Packet::UnsubAck(_)) => has_answered = true,
                Event::Incoming(Packet::Publish(message)) if message.retain => {
                    bytes += message.size();
                    found.insert(message.topic, String::from_utf8_lossy(&message.payload).into());
                }
                _ => {}
            }
        }
        filters.iter().try_for_each(|it| client.try_unsubscribe(it)).map_err(|_| ConnectionError::RequestsDone)?;
    }
    Ok(found)
}
