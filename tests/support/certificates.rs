//! Throw-away certificates, made with the `openssl` program.

use std::process::Command;

use tempfile::TempDir;

use super::output_of;

/// An authority (`ca.crt`), and `own.crt` with `own.key` signed by it for servers and clients alike.
pub struct Certificates(TempDir);

impl Certificates {
    pub fn new() -> Certificates {
        let dir = tempfile::tempdir().unwrap();
        let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
        for details in [
            "-subj /CN=authority -keyout ca.key -out ca.crt",
            "-subj /CN=own -keyout own.key -out own.crt -CA ca.crt -CAkey ca.key \
             -addext basicConstraints=CA:FALSE",
        ] {
            let args = request.split_whitespace().chain(details.split_whitespace());
            output_of(Command::new("openssl").args(args).current_dir(&dir));
        }
        Certificates(dir)
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    /// The options that make a server use these certificates on `tls_port`.
    pub fn server_args(&self, tls_port: u16) -> Vec<String> {
        let files = [("cert", "own.crt"), ("key", "own.key"), ("ca-cert", "ca.crt")];
        let files = files.map(|(kind, name)| [format!("--tls-{kind}-file"), self.path(name)]);
        [["--tls-port".into(), tls_port.to_string()]].into_iter().chain(files).flatten().collect()
    }
}
