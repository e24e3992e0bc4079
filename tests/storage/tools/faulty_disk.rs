//! The tools on a disk that is full or has bad sectors.

use std::os::unix::fs::PermissionsExt;

use super::*;

const DAMAGED: &str = "*2\r\n$3\r\nDEL\r\n$1\r\na\r\njunk\r\n";

#[test]
fn what_is_cut_can_be_kept_in_another_directory() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    fs::write(dir.join("old.aof"), DAMAGED).unwrap();
    let line = "check-aof --fix -y --keep-in spare old.aof";
    tool(dir, line).assert_says(2, "not a directory");
    fs::create_dir(dir.join("spare")).unwrap();
    tool(dir, line).assert_says(0, "Kept aside: spare/old.aof.cut-20");
    assert_eq!(fs::read(dir.join("spare/old.aof.cut-20")).unwrap(), b"junk\r\n");
}

/// The volume is a small tmpfs, in a mount namespace that ends with the script.
#[test]
#[ignore = "needs root"]
fn a_log_on_a_full_volume_is_cut_and_the_rest_kept_in_a_private_directory() {
    let script = r#"mount -t tmpfs -o size=64k none full && cp old.aof full || exit 9
        cat /dev/zero > full/filler 2> /dev/null
        TMPDIR=full "$0" check-aof $1 full/old.aof 2> refusal; cmp old.aof full/old.aof || exit 8
        TMPDIR=spare "$0" check-aof --json $1 full/old.aof"#;
    for change in ["--fix -y", "--truncate-to-timestamp 1"] {
        let dir = tempfile::tempdir().unwrap();
        let dir = dir.path();
        fs::write(dir.join("old.aof"), format!("#TS:1\r\n*1\r\n$4\r\nPING\r\n#TS:2\r\n{DAMAGED}"))
            .unwrap();
        ["full", "spare"].iter().for_each(|name| fs::create_dir(dir.join(name)).unwrap());
        let mut shell = Command::new("unshare");
        shell.args(["--mount", "sh", "-c", script, RINGKEEP, change]).current_dir(dir);
        shell.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let kept = dir.join(run_with_input(&mut shell, "").json(0)["kept"][0].as_str().unwrap());
        assert!(
            kept.starts_with(dir.join("spare")) && fs::read(&kept).unwrap().ends_with(b"junk\r\n")
        );
        assert_eq!(kept.parent().unwrap().metadata().unwrap().permissions().mode() & 0o777, 0o700);
        assert!(fs::read_to_string(dir.join("refusal")).unwrap().contains("--keep-in"));
    }
}

/// Fails every read that touches bytes 4096 to 8191 of a file. Lua's build needs `cc` too.
const BAD_BLOCK: &str = r#"
#define _GNU_SOURCE
#include <errno.h>
#include <sys/syscall.h>
#include <unistd.h>
ssize_t pread64(int fd, void *bytes, size_t count, off64_t at) {
    if (at < 8192 && at + count > 4096) return errno = EIO, -1;
    return syscall(SYS_pread64, fd, bytes, count, at);
}"#;

#[test]
fn salvage_reads_around_unreadable_sectors() {
    let (mut server, mut client) = start_logging(&["--rdbcompression", "no"]);
    let value = "v".repeat(300);
    let lines: Vec<_> = (0..100).map(|number| format!("SET key:{number} {value}")).collect();
    lines.iter().for_each(|line| client.ok(line));
    client.ok("SAVE");
    assert!(server.terminate().success());
    let dir = server.dir();
    fs::write(dir.join("old.aof"), plain_log(&Vec::from_iter(lines.iter().map(|l| &**l)))).unwrap();
    fs::write(dir.join("bad.c"), BAD_BLOCK).unwrap();
    let cc = Command::new("cc")
        .args(["-shared", "-fPIC", "-o", "bad.so", "bad.c"])
        .current_dir(dir)
        .status();
    assert!(cc.unwrap().success());
    for source in ["appendonlydir", "dump.rdb", "old.aof"] {
        let mut salvage = command(dir, &format!("salvage {source} -o {source}.out"));
        let outcome = run_with_input(salvage.env("LD_PRELOAD", dir.join("bad.so")), "");
        outcome.assert_says(1, "bytes 4096 to 8192: the disk gives an I/O error");
        let salvaged = serve(&dir.join(format!("{source}.out")));
        let (keys, mut client) = (keys(&salvaged), salvaged.client());
        assert!((83..92).contains(&keys.len()), "{outcome:?}");
        keys.iter().for_each(|key| assert_eq!(client.run(&format!("GET {key}")), &*value));
    }
}
