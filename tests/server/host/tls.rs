//! TLS against redis-cli, whose OpenSSL is an independent implementation.

use std::fs::{self, File};
use std::process::Command;

use crate::support::{Certificates, Client, Port, Server, output_of};

fn cli(port: &Port, trusted: &Certificates, shown: Option<&Certificates>) -> Command {
    let mut command = Command::new("redis-cli");
    command.args(["-p", &port.number.to_string(), "--tls", "--cacert", &trusted.path("ca.crt")]);
    if let Some(shown) = shown {
        command.args(["--cert", &shown.path("own.crt"), "--key", &shown.path("own.key")]);
    }
    command
}

fn is_served(mut cli: Command) -> bool {
    cli.arg("PING").output().unwrap().stdout == b"PONG\n"
}

#[test]
#[ignore = "needs openssl and redis-cli"]
fn carries_large_values_in_both_protocol_versions() {
    let (ours, port) = (Certificates::new(), Port::reserve());
    let server = Server::builder().tls(&ours, &port).start();
    let value: String = (0..400_000).map(|number| format!("{number} ")).collect();
    fs::write(ours.path("value"), &value).unwrap();
    for version in ["TLSv1.2", "TLSv1.3"] {
        server.client().ok(&format!("CONFIG SET tls-protocols {version}"));
        let input = File::open(ours.path("value")).unwrap();
        output_of(cli(&port, &ours, Some(&ours)).args(["-x", "SET", version]).stdin(input));
        let read = output_of(cli(&port, &ours, Some(&ours)).args(["GET", version]));
        assert!(read.strip_suffix('\n') == Some(&value));
    }

    let mut plain = Client::connect(port.number);
    plain.send("SET plain text");
    assert!(plain.is_closed());
    assert!(server.client().run("GET plain").is_nil());
}

#[test]
#[ignore = "needs openssl and redis-cli"]
fn client_certificates_are_checked_as_configured() {
    let (ours, theirs, port) = (Certificates::new(), Certificates::new(), Port::reserve());
    let server = Server::builder().tls(&ours, &port).start();
    let served =
        || [Some(&ours), None, Some(&theirs)].map(|shown| is_served(cli(&port, &ours, shown)));
    assert_eq!(served(), [true, false, false]);
    server.client().ok("CONFIG SET tls-auth-clients optional");
    assert_eq!(served(), [true, true, false]);
    server.client().ok("CONFIG SET tls-auth-clients no");
    assert_eq!(served(), [true, true, true]);

    output_of(Command::new("openssl").args(["rehash", &theirs.path("")]));
    server
        .client()
        .ok(&format!("CONFIG SET tls-auth-clients yes tls-ca-cert-dir {}", theirs.path("")));
    assert_eq!(served(), [true, false, true]);
}

#[test]
#[ignore = "needs openssl and redis-cli"]
fn certificates_are_replaced_live_unless_unusable() {
    let (old, new, port) = (Certificates::new(), Certificates::new(), Port::reserve());
    let server = Server::builder().tls(&old, &port).start();
    let mut client = server.client();
    let set_certificate = format!("CONFIG SET tls-cert-file {}", new.path("own.crt"));
    assert!(client.run(&set_certificate).is_error(), "the key does not match");
    assert!(is_served(cli(&port, &old, Some(&old))));

    // Renewal in place: the paths stay the same.
    for name in ["own.crt", "own.key", "ca.crt"] {
        fs::copy(new.path(name), old.path(name)).unwrap();
    }
    client.ok(&format!("CONFIG SET tls-cert-file {}", old.path("own.crt")));
    assert!(is_served(cli(&port, &new, Some(&new))));
}

#[test]
fn tls_without_its_files_stops_start_up() {
    let port = Port::reserve();
    let args = ["--tls-port", &port.number.to_string(), "--tls-auth-clients", "no"];
    assert!(Server::builder().args(&args).fail().log.contains("tls-cert-file"));
    let log = Server::builder().args(&args).args(&["--tls-cert-file", "gone.crt"]).fail().log;
    assert!(log.contains("gone.crt"), "{log}");
}
