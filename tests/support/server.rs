//! Starts the real binary, or a real Redis, in a directory and on a port of its own.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use tempfile::TempDir;

use super::{Certificates, Client, Port, Reply, wait_until};

pub const RINGKEEP: &str = env!("CARGO_BIN_EXE_ringkeep");

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Peer {
    Redis70,
    Redis82,
    Valkey91,
}

impl Peer {
    pub const ALL: [Peer; 3] = [Peer::Redis70, Peer::Redis82, Peer::Valkey91];

    /// Its binary, in `RINGKEEP_PEERS` or `~/.cache/ringkeep-peers`, where `tests/install-peers` puts it.
    pub fn path(self) -> PathBuf {
        let default =
            || std::env::home_dir().expect("no home directory").join(".cache/ringkeep-peers");
        std::env::var_os("RINGKEEP_PEERS").map_or_else(default, PathBuf::from).join(match self {
            Peer::Redis70 => "redis-7.0",
            Peer::Redis82 => "redis-8.2",
            Peer::Valkey91 => "valkey-9.1",
        })
    }
}

/// A start-up that was refused.
#[derive(Debug)]
pub struct Failure {
    pub status: ExitStatus,
    pub log: String,
}

type Hook = Box<dyn Fn(&mut Command) + Send + Sync>;

/// Every server gets its port, its directory, `bind 127.0.0.1` and `enable-debug-command yes`. Ringkeep also gets
/// two unpinned threads, and the back end in `RINGKEEP_TEST_IO_BACKEND`. Later arguments override these.
#[derive(Default)]
pub struct Builder {
    peer: Option<Peer>,
    program: Option<PathBuf>,
    dir: Option<PathBuf>,
    config_file: Option<PathBuf>,
    args: Vec<OsString>,
    hook: Option<Hook>,
}

impl Builder {
    pub fn peer(self, peer: Peer) -> Self {
        Builder { peer: Some(peer), ..self }
    }

    /// Runs another copy of Ringkeep.
    pub fn program(self, path: impl AsRef<Path>) -> Self {
        Builder { program: Some(path.as_ref().into()), ..self }
    }

    /// Uses an existing data directory, which the caller removes.
    pub fn dir(self, dir: impl AsRef<Path>) -> Self {
        Builder { dir: Some(dir.as_ref().into()), ..self }
    }

    pub fn config_file(self, path: impl AsRef<Path>) -> Self {
        Builder { config_file: Some(path.as_ref().into()), ..self }
    }

    pub fn args(mut self, args: &[&str]) -> Self {
        self.args.extend(args.iter().map(OsString::from));
        self
    }

    pub fn tls(mut self, certificates: &Certificates, tls_port: &Port) -> Self {
        self.args.extend(certificates.server_args(tls_port.number).into_iter().map(OsString::from));
        self
    }

    /// Adjusts the command before each start: its environment, user or limits.
    pub fn command(self, hook: impl Fn(&mut Command) + Send + Sync + 'static) -> Self {
        Builder { hook: Some(Box::new(hook)), ..self }
    }

    /// Starts the process without waiting for it.
    pub fn spawn(self) -> Server {
        let scratch = tempfile::Builder::new().prefix("ringkeep-test-").tempdir().unwrap();
        let dir = self.dir.clone().unwrap_or_else(|| scratch.path().join("data"));
        fs::create_dir_all(&dir).unwrap();
        let child = None;
        let mut server = Server { recipe: self, port: Port::reserve(), dir, scratch, child };
        server.spawn();
        server
    }

    /// Starts the server and waits until it has loaded its data.
    #[track_caller]
    pub fn start(self) -> Server {
        let mut server = self.spawn();
        server.wait_ready();
        server
    }

    /// Expects the server to refuse to start.
    #[track_caller]
    pub fn fail(self) -> Failure {
        self.spawn().wait_failure()
    }
}

/// A server process, killed when this is dropped. A failing test prints the end of its log.
pub struct Server {
    recipe: Builder,
    port: Port,
    dir: PathBuf,
    scratch: TempDir,
    child: Option<Child>,
}

impl Server {
    pub fn builder() -> Builder {
        Builder::default()
    }

    #[track_caller]
    pub fn start(args: &[&str]) -> Server {
        Server::builder().args(args).start()
    }

    #[track_caller]
    pub fn start_peer(peer: Peer, args: &[&str]) -> Server {
        Server::builder().peer(peer).args(args).start()
    }

    pub fn port(&self) -> u16 {
        self.port.number
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn pid(&self) -> u32 {
        self.child.as_ref().expect("the server is stopped").id()
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(self.port())
    }

    /// Standard output and error since the last start.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.scratch.path().join("log")).unwrap_or_default())
            .into_owned()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("the log says {text:?}"), || self.log().contains(text));
    }

    /// Makes the server's writes fail as on a full disk, or work again.
    pub fn limit_file_size(&self, bytes: Option<u64>) {
        use rustix::process::{Pid, Resource, Rlimit, prlimit};
        let limit = Rlimit { current: bytes, maximum: None };
        prlimit(Pid::from_raw(self.pid() as i32), Resource::Fsize, limit).unwrap();
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.child.as_ref().expect("the server is stopped")), signal)
            .unwrap();
    }

    /// `kill -9`, with any child that it forked. Does nothing to a stopped server.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = kill_process_group(Pid::from_child(&child), Signal::KILL);
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    /// Sends SIGTERM and waits for the exit.
    #[track_caller]
    pub fn terminate(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait_exit()
    }

    #[track_caller]
    pub fn wait_exit(&mut self) -> ExitStatus {
        let mut status = None;
        wait_until("the server exits", || {
            status = self.exit_status();
            status.is_some()
        });
        status.unwrap()
    }

    /// Kills the server if it runs, and starts it again on the same port and directory.
    #[track_caller]
    pub fn restart(&mut self) {
        self.spawn();
        self.wait_ready();
    }

    /// [`Self::restart`] with `args` in place of the earlier ones.
    #[track_caller]
    pub fn restart_with(&mut self, args: &[&str]) {
        self.respawn_with(args);
        self.wait_ready();
    }

    /// [`Self::restart_with`], expecting a refusal.
    #[track_caller]
    pub fn fail_restart_with(&mut self, args: &[&str]) -> Failure {
        self.respawn_with(args);
        self.wait_failure()
    }

    /// [`Self::restart_with`] without waiting.
    pub fn respawn_with(&mut self, args: &[&str]) {
        self.recipe.args = args.iter().map(OsString::from).collect();
        self.spawn();
    }

    #[track_caller]
    pub fn wait_ready(&mut self) {
        if let Some(status) = self.wait_ready_or_exit() {
            panic!("the server exited at start-up with {status}");
        }
    }

    #[track_caller]
    fn wait_failure(&mut self) -> Failure {
        let status =
            self.wait_ready_or_exit().expect("the server started, but should have refused to");
        assert!(
            status.code().is_some_and(|code| code != 0 && code != 101),
            "not a clean refusal: {status}"
        );
        Failure { status, log: self.log() }
    }

    #[track_caller]
    fn wait_ready_or_exit(&mut self) -> Option<ExitStatus> {
        let mut status = None;
        wait_until("the server has loaded", || {
            status = self.exit_status();
            status.is_some() || self.has_loaded()
        });
        status
    }

    /// The log is asked first, so that a server's counters stay untouched and it needs no plain TCP port.
    fn has_loaded(&self) -> bool {
        let log = self.log();
        if log.to_lowercase().contains("ready to accept connections") {
            return true;
        }
        let quiet = |arg: &OsString| arg == "--logfile" || arg == "--loglevel";
        if self.recipe.config_file.is_none() && !self.recipe.args.iter().any(quiet) {
            return false;
        }
        let reply = Client::try_connect(("127.0.0.1", self.port()))
            .and_then(|mut client| client.try_run("DBSIZE"));
        reply.is_ok_and(|reply| !matches!(reply, Reply::Error(text) if text.starts_with("LOADING")))
    }

    fn exit_status(&mut self) -> Option<ExitStatus> {
        let status = self.child.as_mut().expect("the server is stopped").try_wait().unwrap()?;
        self.child = None;
        Some(status)
    }

    fn spawn(&mut self) {
        self.kill();
        let program = self.recipe.program.clone();
        let program = program.or(self.recipe.peer.map(Peer::path)).unwrap_or(RINGKEEP.into());
        let mut command = Command::new(&program);
        command.args(&self.recipe.config_file).arg("--dir").arg(&self.dir);
        command.args([
            "--port",
            &self.port().to_string(),
            "--bind",
            "127.0.0.1",
            "--enable-debug-command",
            "yes",
        ]);
        if self.recipe.peer.is_none() {
            command.args(["--threads", "2", "--pin-threads", "no"]);
            if let Some(backend) = std::env::var_os("RINGKEEP_TEST_IO_BACKEND") {
                command.arg("--io-backend").arg(backend);
            }
        }
        let log = File::create(self.scratch.path().join("log")).unwrap();
        command.args(&self.recipe.args).current_dir(&self.dir).process_group(0);
        command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        if let Some(hook) = &self.recipe.hook {
            hook(&mut command);
        }
        self.child = Some(
            command
                .spawn()
                .unwrap_or_else(|error| panic!("cannot run {}: {error}", program.display())),
        );
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "--- log of port {} ---\n{}",
                self.port(),
                lines[lines.len().saturating_sub(40)..].join("\n")
            );
        }
    }
}
