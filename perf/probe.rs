//! An open-loop latency probe: `probe PORT REQUESTS_PER_SECOND` sends GETs to loopback on a fixed
//! schedule, whether or not earlier ones were answered, and times each from when it was due. A
//! stall therefore counts once for every request that it delays.
//!
//! The lines `start` and `stop` on standard input bound what the histogram covers. At the end of
//! the input it prints JSON: percentiles, and the worst latency of every 50 ms of the whole run.

use std::error::Error;
use std::io;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use hdrhistogram::Histogram;
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, timerfd_create, timerfd_settime,
};
use tokio_uring::fs::File;
use tokio_uring::net::TcpStream;

/// The key is absent, so that every reply has the same length.
const REQUEST: &[u8] = b"*2\r\n$3\r\nGET\r\n$5\r\nprobe\r\n";
const REPLY: &[u8] = b"$-1\r\n";
const WINDOW: Duration = Duration::from_millis(50);

static RECORDING: AtomicBool = AtomicBool::new(false);
static ENDED: AtomicBool = AtomicBool::new(false);

fn main() -> Result<(), Box<dyn Error>> {
    let [_, port, rate] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: probe PORT REQUESTS_PER_SECOND".into());
    };
    let interval = Duration::from_secs(1) / rate.parse::<std::num::NonZeroU32>()?.get();
    std::thread::spawn(|| {
        io::stdin()
            .lines()
            .map_while(Result::ok)
            .for_each(|line| RECORDING.store(line == "start", Relaxed));
        ENDED.store(true, Relaxed);
    });
    tokio_uring::start(probe(port.parse()?, interval))
}

/// Sends a request for each expiry of the timer. Tokio's own timers are a millisecond coarse.
async fn send(stream: Rc<TcpStream>, timer: File) -> io::Result<()> {
    loop {
        let (result, expiries) = timer.read_at(vec![0; 8], 0).await;
        result?;
        let due = u64::from_ne_bytes(expiries.try_into().expect("a timer reads as eight bytes"));
        stream.write_all(REQUEST.repeat(due as usize)).await.0?;
    }
}

async fn probe(port: u16, interval: Duration) -> Result<(), Box<dyn Error>> {
    let stream = Rc::new(TcpStream::connect((Ipv4Addr::LOCALHOST, port).into()).await?);
    stream.set_nodelay(true)?;
    let timer = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?;
    let (started, started_unix) = (Instant::now(), SystemTime::now().duration_since(UNIX_EPOCH)?);
    let schedule = Itimerspec { it_interval: interval.try_into()?, it_value: interval.try_into()? };
    timerfd_settime(&timer, TimerfdTimerFlags::empty(), &schedule)?;
    tokio_uring::spawn(send(Rc::clone(&stream), File::from_std(timer.into())));

    let (mut histogram, mut windows) = (Histogram::<u64>::new(3)?, Vec::<u64>::new());
    let (mut received_bytes, mut answered, mut buffer) = (0, 0, Vec::with_capacity(64 * 1024));
    while !ENDED.load(Relaxed) {
        let result;
        (result, buffer) = stream.read(buffer).await;
        received_bytes += Some(result?).filter(|&len| len > 0).ok_or("the server hung up")?;
        let now = started.elapsed();
        while (answered as usize) < received_bytes / REPLY.len() {
            answered += 1;
            let due = interval * answered;
            let latency_us = now.saturating_sub(due).as_micros() as u64;
            let window = due.div_duration_f64(WINDOW) as usize;
            windows.resize(window + 1, 0);
            windows[window] = windows[window].max(latency_us);
            if RECORDING.load(Relaxed) {
                histogram.record(latency_us)?;
            }
        }
    }
    let times = (0..).map(|window| (started_unix + WINDOW * window).as_secs_f64());
    let report = serde_json::json!({
        "p50_us": histogram.value_at_quantile(0.5),
        "p99_us": histogram.value_at_quantile(0.99),
        "worst_us": histogram.max(),
        "windows": times.zip(windows).collect::<Vec<_>>(),
    });
    println!("{report}");
    Ok(())
}
