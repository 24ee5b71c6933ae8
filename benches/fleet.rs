//! A function's release binary, run as processes of its own behind the Lambda Runtime API.

use std::collections::HashMap;
use std::fs::File;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use axum::Router;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use bestow::stack::template::WORKER_TIMEOUT;
use bestow_runtime::clock::real_time;
use serde::Serialize;
use serde_json::Value;
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::task::JoinSet;

use crate::ROOT;
use crate::cloud::{Cloud, serve};

/// Whether the invocation succeeded, and its reply.
type Outcome = (bool, Bytes);

struct Runtime {
    events: Mutex<mpsc::UnboundedReceiver<(usize, Vec<u8>)>>,
    running: Mutex<HashMap<usize, oneshot::Sender<Outcome>>>,
    first_poll: OnceLock<Instant>,
}

async fn next(State(runtime): State<Arc<Runtime>>) -> Response {
    runtime.first_poll.get_or_init(Instant::now);
    let Some((id, event)) = runtime.events.lock().await.recv().await else {
        return StatusCode::GONE.into_response();
    };
    let deadline = real_time().plus(WORKER_TIMEOUT).micros() / 1_000;
    let headers = [
        ("lambda-runtime-aws-request-id", format!("{id:036}")),
        ("lambda-runtime-deadline-ms", deadline.to_string()),
    ];
    (headers, event).into_response()
}

async fn finish(
    State(runtime): State<Arc<Runtime>>,
    Path((id, kind)): Path<(usize, String)>,
    reply: Bytes,
) -> StatusCode {
    if let Some(caller) = runtime.running.lock().await.remove(&id) {
        let _ = caller.send((kind == "response", reply));
    }
    StatusCode::ACCEPTED
}

/// Names a folder of binaries to measure in place of this checkout's, laid out as `target/lambda`.
pub const OTHER_BINARIES: &str = "BESTOW_BINARIES";

pub fn binary(name: &str) -> PathBuf {
    let target = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).parent();
    let own = target.unwrap_or(ROOT.as_ref()).join("lambda");
    std::env::var_os(OTHER_BINARIES).map_or(own, PathBuf::from).join(name).join("bootstrap")
}

/// In user and kernel mode, over every thread that the process has now.
pub fn cpu_of(process: u32) -> Result<Duration> {
    let mut nanos = 0;
    for thread in std::fs::read_dir(format!("/proc/{process}/task"))? {
        // A thread may end between the listing and the read.
        let Ok(line) = std::fs::read_to_string(thread?.path().join("schedstat")) else { continue };
        nanos += line.split(' ').next().unwrap_or_default().parse::<u64>()?;
    }
    ensure!(nanos > 0, "cannot read the CPU time of process {process}");
    Ok(Duration::from_nanos(nanos))
}

pub struct Fleet {
    pub name: &'static str,
    pub started: Instant,
    processes: Vec<Child>,
    runtime: Arc<Runtime>,
    events: mpsc::UnboundedSender<(usize, Vec<u8>)>,
    invocations: AtomicUsize,
    log: File,
    _tasks: JoinSet<()>,
}

impl Fleet {
    pub async fn start(name: &'static str, size: usize, cloud: &Cloud) -> Result<Self> {
        let ((events, waiting), mut tasks) = (mpsc::unbounded_channel(), JoinSet::new());
        let (running, first_poll) = Default::default();
        let runtime = Arc::new(Runtime { events: waiting.into(), running, first_poll });
        let router = Router::new()
            .route("/2018-06-01/runtime/invocation/next", get(next))
            .route("/2018-06-01/runtime/invocation/{id}/{kind}", post(finish));
        let address = serve(router.with_state(Arc::clone(&runtime)), &mut tasks).await?;

        let (log, mut command) = (tempfile::tempfile()?, Command::new(binary(name)));
        command.env_clear().envs(cloud.environment()).env("AWS_LAMBDA_RUNTIME_API", address);
        command.stdout(log.try_clone()?);
        let (processes, invocations, started) = (Vec::new(), 0.into(), Instant::now());
        let mut fleet =
            Self { name, started, processes, runtime, events, invocations, log, _tasks: tasks };
        for _ in 0..size {
            fleet.processes.push(command.spawn().with_context(|| format!("cannot run {name}"))?);
        }
        Ok(fleet)
    }

    pub async fn invoke(&self, event: &impl Serialize) -> Result<Value> {
        let (id, (tell, outcome)) =
            (self.invocations.fetch_add(1, Ordering::Relaxed), oneshot::channel());
        self.runtime.running.lock().await.insert(id, tell);
        self.events.send((id, serde_json::to_vec(event)?))?;
        let outcome = tokio::time::timeout(WORKER_TIMEOUT, outcome).await;
        let (succeeded, reply) = outcome.with_context(|| format!("{} timed out", self.name))??;
        let reply: Value = serde_json::from_slice(&reply)?;
        let has_failures = reply["batchItemFailures"].as_array().is_some_and(|it| !it.is_empty());
        ensure!(succeeded && !has_failures, "{} failed: {reply}", self.name);
        Ok(reply)
    }

    pub fn invocations(&self) -> usize {
        self.invocations.load(Ordering::Relaxed)
    }

    pub fn time_to_first_poll(&self) -> Result<Duration> {
        Ok(*self.runtime.first_poll.get().context("it has not polled")? - self.started)
    }

    pub fn log_bytes(&self) -> Result<u64> {
        Ok(self.log.metadata()?.len())
    }

    pub fn cpu(&self) -> Result<Duration> {
        self.processes.iter().map(|process| cpu_of(process.id())).sum()
    }

    /// The most that any one process has had resident, in MB.
    pub fn peak_memory(&self) -> Result<f64> {
        let mut peak = 0_f64;
        for process in &self.processes {
            let status = std::fs::read_to_string(format!("/proc/{}/status", process.id()))?;
            let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
            let kibibytes = line.context("it has ended")?.trim_end_matches("kB").trim();
            peak = peak.max(kibibytes.parse::<f64>()? * 1_024.0 / 1e6);
        }
        Ok(peak)
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        for process in &mut self.processes {
            let _ = process.kill().and_then(|()| process.wait());
        }
    }
}
