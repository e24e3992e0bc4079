//! What clients hold is shown, and `maxmemory-clients` bounds it.

use super::*;
use crate::support::wait_until;

/// A client that has sent this much of a request, which is in the server once this returns.
fn with_input(server: &Server, admin: &mut Client, no_evict: &str, bytes: i64) -> (Client, i64) {
    let mut client = server.client();
    client.ok(&format!("CLIENT NO-EVICT {no_evict}"));
    let id = client.run("CLIENT ID").int();
    let header = b"*2\r\n$4\r\nECHO\r\n$90000000\r\n";
    let _ = client.try_send_raw(&[&header[..], &vec![b'x'; bytes as usize]].concat());
    wait_until("it has arrived", || {
        client_field(admin, id, "qbuf").parse().ok().is_none_or(|held: i64| held >= bytes)
    });
    (client, id)
}

#[test]
fn each_kind_of_buffer_is_shown() {
    let (server, mut admin) = start(&[]);
    set_megabytes(&mut admin, "large", 12);
    let (_sender, sender_id) = with_input(&server, &mut admin, "off", 3 * MB);
    let [mut reader, mut queuer] = [(); 2].map(|()| server.client());
    let [reader_id, queuer_id] = [&mut reader, &mut queuer].map(|one| one.run("CLIENT ID").int());
    reader.send("MGET large large");
    queuer.run_all(["MULTI".to_owned(), format!("SET k {}", "v".repeat(2 << 20))]);
    for (id, name, bytes) in [
        (sender_id, "qbuf", 3 * MB),
        (reader_id, "omem", 24 * MB),
        (queuer_id, "multi-mem", 2 * MB),
    ] {
        for name in [name, "tot-mem"] {
            wait_until(name, || {
                client_field(&mut admin, id, name).parse::<i64>().unwrap() >= bytes
            });
        }
    }
    assert!(admin.info_int("mem_clients_normal") >= 29 * MB);
    assert!(admin.info_int("used_memory_dataset") < 16 * MB);
}

#[test]
fn the_largest_client_goes_first_unless_it_is_spared() {
    let (server, mut admin) = start(&["--maxmemory-clients", "10mb"]);
    let (_spared, spared_id) = with_input(&server, &mut admin, "on", 5 * MB);
    let (mut large, _) = with_input(&server, &mut admin, "off", 4 * MB);
    let (mut small, small_id) = with_input(&server, &mut admin, "off", 2 * MB);
    assert!(large.is_closed());
    assert_eq!(client_field(&mut admin, spared_id, "flags"), "e");
    assert_eq!(client_field(&mut admin, small_id, "flags"), "N");
    admin.ok("CONFIG SET maxmemory-clients 1mb");
    assert!(small.is_closed());
    assert_eq!(client_field(&mut admin, spared_id, "flags"), "e");
    assert_eq!(admin.info_int("evicted_clients"), 2);
}

#[test]
fn whatever_a_client_holds_counts() {
    let (server, mut admin) = start(&["--maxmemory", "100mb"]);
    set_megabytes(&mut admin, "large", 1);
    admin.ok("CONFIG SET maxmemory-clients 2%");
    assert_eq!(admin.config("maxmemory-clients"), "2%");
    assert!(
        admin.run("CONFIG SET maxmemory-clients 101%").error().contains("less or equal to 100")
    );
    let name = "n".repeat(50_000);
    let many = |command: &str| (0..60).map(|n| format!("{command} {name}{n}\r\n")).collect();
    let requests: [String; 4] = [
        format!("MGET{}\r\n", " large".repeat(300)),
        format!("MULTI\r\n{}", many("GET")),
        many("WATCH"),
        many("SUBSCRIBE"),
    ];
    for request in &requests {
        let mut client = server.client();
        let _ = client.try_send_raw(request.as_bytes());
        assert!(client.is_closed());
    }
    assert_eq!(admin.info_int("evicted_clients"), 4);
    admin.ok("CLIENT NO-EVICT on");
    assert_eq!(admin.run("MGET large large large large").items().len(), 4);
    assert!(!admin.run_all(["RESET", "CLIENT INFO"])[1].text().contains("flags=e"));
}
