//! Geo commands.

use crate::differential::compare::respell_floats;
use crate::support::{Peer, Server};
use crate::transcripts;
use fastrand::Rng;

const TRANSCRIPT: &str = include_str!("transcripts/geo.txt");

#[test]
fn replies_match_the_transcript_and_the_log_replays_to_the_same_data() {
    transcripts::check_with_restart(TRANSCRIPT);
}

#[test]
#[ignore = "needs the peers"]
fn redis_agrees_with_the_transcript() {
    transcripts::check(&Server::start_peer(Peer::Redis82, &[]), TRANSCRIPT);
}

/// A longitude and a latitude up to this far from the equator.
fn place(random: &mut Rng, latitude_max: f64) -> String {
    format!("{} {}", random.f64() * 360.0 - 180.0, (random.f64() * 2.0 - 1.0) * latitude_max)
}

fn scatter(random: &mut Rng, count: usize, latitude_max: f64) -> Vec<String> {
    (0..count).map(|name| format!("GEOADD g {} {name}", place(random, latitude_max))).collect()
}

#[test]
fn a_radius_search_finds_what_measuring_every_member_finds() {
    let server = Server::start(&[]);
    let mut client = server.client();
    let mut random = Rng::with_seed(3);
    client.run_all(scatter(&mut random, 600, 60.0));
    for centre in 0..20 {
        let radius_km = random.f64() * 2500.0;
        let distances =
            client.run_all((0..600).map(|name| format!("GEODIST g {centre} {name} km")));
        let mut near: Vec<(f64, usize)> =
            distances.iter().map(|km| km.text().parse().unwrap()).zip(0..).collect();
        near.retain(|entry| entry.0 <= radius_km);
        near.sort_by(|a, b| a.0.total_cmp(&b.0));
        let found =
            client.run(&format!("GEOSEARCH g FROMMEMBER {centre} BYRADIUS {radius_km} km ASC"));
        assert_eq!(found.texts(), near.iter().map(|entry| entry.1.to_string()).collect::<Vec<_>>());
    }
}

#[test]
#[ignore = "needs the peers"]
fn random_searches_match_redis_to_the_digit() {
    let mut random = Rng::with_seed(4);
    let mut commands = scatter(&mut random, 2000, 85.0);
    for name in 0..300 {
        let centre = place(&mut random, 85.0);
        let [width, height] = [(); 2].map(|()| 10f64.powf(1.5 + random.f64() * 2.7));
        commands.extend([
            format!("GEORADIUS g {centre} {width} km WITHDIST WITHHASH COUNT 50 ANY"),
            format!(
                "GEOSEARCH g FROMMEMBER {name} BYBOX {width} {height} mi WITHCOORD COUNT 50 ANY"
            ),
            format!("GEORADIUS g {centre} {height} km COUNT 20 DESC STOREDIST near"),
            "ZRANGE near 0 -1 WITHSCORES".to_owned(),
            format!("GEOHASH g {name}"),
            format!("GEODIST g {name} {} ft", name + 1),
        ]);
    }
    let servers = [Server::start(&[]), Server::start_peer(Peer::Redis82, &[])];
    let [mut ours, mut theirs] = servers.map(|server| server.client().run_all(&commands));
    ours.iter_mut().chain(&mut theirs).for_each(|reply| respell_floats(reply, true));
    for (command, (ours, theirs)) in commands.iter().zip(ours.iter().zip(&theirs)) {
        assert_eq!(ours, theirs, "{command}");
    }
}

#[test]
fn writes_count_their_changes_and_announce_their_events() {
    transcripts::check_effects(&[
        ("GEOADD g 1 1 a 1.1 1 b 50 50 c", "3 zadd:g"),
        ("GEOADD g 1 1 a", "0"),
        ("GEORADIUS g 1 1 50 km STORE near", "2 georadiusstore:near"),
        ("GEOSEARCHSTORE near g FROMMEMBER c BYRADIUS 1 m", "1 geosearchstore:near"),
        ("GEORADIUS g 9 9 1 km STORE near", "1 del:near"),
    ]);
}

#[test]
fn a_polygon_search_finds_each_member_inside_once_wherever_its_centre_is() {
    let server = Server::start(&[]);
    let mut client = server.client();
    let mut random = Rng::with_seed(5);
    client.run_all(scatter(&mut random, 600, 85.0));
    let positions = client.run_all((0..600).map(|name| format!("GEOPOS g {name}")));
    let degrees = |name: usize, axis: usize| -> f64 {
        positions[name].items()[0].items()[axis].text().parse().unwrap()
    };
    // The first two have their centres at the pole and on the far side of the Earth.
    let mut boxes = vec![[-90.0, 90.0, 60.0, 85.0], [-179.0, 179.0, -20.0, 20.0]];
    boxes.extend((0..60).map(|_| {
        let (west, south) = (random.f64() * 360.0 - 180.0, random.f64() * 170.0 - 85.0);
        let size = random.f64().powi(3) * 300.0;
        [west, (west + size).min(180.0), south, (south + size / 2.0).min(85.0)]
    }));
    for [west, east, south, north] in boxes {
        let corners = format!("{west} {south} {east} {south} {east} {north} {west} {north}");
        let found = client.run(&format!("GEOSEARCH g BYPOLYGON 4 {corners}")).texts();
        let mut found: Vec<usize> = found.iter().map(|name| name.parse().unwrap()).collect();
        found.sort();
        let is_inside = |&name: &usize| {
            (west..east).contains(&degrees(name, 0)) && (south..north).contains(&degrees(name, 1))
        };
        assert_eq!(found, (0..600).filter(is_inside).collect::<Vec<_>>(), "{corners}");
    }
}
