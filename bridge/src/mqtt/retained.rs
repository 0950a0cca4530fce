//! What earlier runs have left with the broker, so that it is neither sent again nor left behind.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use rumqttc::{Client, Connection, ConnectionError, Event, Packet, QoS, SubscribeFilter};

use super::{PROBE, topics};

/// Some brokers send retained messages only after their answers to later requests.
const QUIET: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(3);
/// More than a map's worth is not ours.
const MAX_BYTES: usize = 32 << 20;

/// Our retained messages, by topic. `slaves` are those of the present map.
///
/// Others may publish under the prefix too. So a topic counts only if its slave is in the map, in PREFIX/slaves, or
/// announced to Home Assistant.
pub fn survey(
    client: &Client,
    connection: &mut Connection,
    prefix: &str,
    discovery: Option<&str>,
    slaves: impl Iterator<Item = u8>,
) -> Result<HashMap<String, String>, Box<ConnectionError>> {
    let list = topics::slaves(prefix);
    let mut found = collect(client, connection, vec![list.clone(), format!("{prefix}/+/+")])?;
    let listed = found.get(&list).into_iter().flat_map(|ids| ids.split(',')).filter_map(|id| id.parse().ok());
    let mut ours: BTreeSet<u8> = slaves.chain(listed).collect();
    let slave_of = |topic: &str| topic.strip_prefix(prefix)?.split('/').nth(1)?.parse::<u8>().ok();
    let mut announced = HashMap::new();
    if let Some(discovery) = discovery {
        let ids: BTreeSet<_> = found.keys().filter_map(|topic| slave_of(topic)).chain(ours.iter().copied()).collect();
        let filter = |id: u8| format!("{discovery}/+/{}/+/config", topics::device(prefix, id));
        announced = collect(client, connection, ids.iter().map(|&id| filter(id)).collect())?;
        ours.extend(ids.into_iter().filter(|&id| announced.keys().any(|topic| topics::matches(&filter(id), topic))));
    }
    // Another bridge's prefix may be one of our slaves' topics.
    let is_anothers = |topic: &str, payload: &str| {
        topic.ends_with("/slaves") || (topic.ends_with("/status") && payload.ends_with("line"))
    };
    found.retain(|topic, payload| {
        *topic == list || (slave_of(topic).is_some_and(|id| ours.contains(&id)) && !is_anothers(topic, payload))
    });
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
