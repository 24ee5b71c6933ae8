//! The parts of `template.yaml` that the local stack mirrors. A test checks that they agree.

use std::time::Duration;

pub const TABLE: &str = "bestow";
pub const STREAM_VIEW: &str = "NEW_IMAGE";
pub const STREAM_BATCH: usize = 100;
pub const STREAM_RETRIES: u32 = 5;
pub const STREAM_DEAD_LETTERS: &str = "RelayDeadLetters";
pub const WORKER_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Queue {
    pub name: &'static str,
    pub dead_letters: &'static str,
    pub visibility_seconds: u32,
    pub max_receives: u32,
    pub batch_size: i32,
    pub concurrency: usize,
}

pub const DELIVER: Queue = Queue {
    name: "DeliverQueue",
    dead_letters: "DeliverDeadLetters",
    visibility_seconds: 360,
    max_receives: 5,
    batch_size: 10,
    concurrency: 50,
};
pub const FULFIL: Queue =
    Queue { name: "FulfilQueue", dead_letters: "FulfilDeadLetters", concurrency: 10, ..DELIVER };
pub const QUEUES: [Queue; 2] = [DELIVER, FULFIL];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Function {
    Ingest,
    Api,
    Portal,
}

/// API Gateway's route keys, most specific first.
pub const ROUTES: [(&str, Function); 14] = [
    ("POST /ingest/{proxy+}", Function::Ingest),
    ("ANY /licenses/{proxy+}", Function::Api),
    ("ANY /dodo/licenses/{proxy+}", Function::Api),
    ("ANY /v1/{proxy+}", Function::Api),
    ("ANY /ofrep/{proxy+}", Function::Api),
    ("ANY /connect/{proxy+}", Function::Portal),
    ("ANY /checkout/{proxy+}", Function::Portal),
    ("POST /portal/sign-in", Function::Portal),
    ("ANY /portal", Function::Portal),
    ("ANY /portal/{proxy+}", Function::Portal),
    ("ANY /consent", Function::Portal),
    ("ANY /console", Function::Portal),
    ("ANY /console/{proxy+}", Function::Portal),
    ("$default", Function::Api),
];

pub fn route(method: &str, path: &str) -> Function {
    let matches = |key: &str| {
        let Some((verb, pattern)) = key.split_once(' ') else { return true };
        let fits = match pattern.strip_suffix("{proxy+}") {
            Some(prefix) => path.len() > prefix.len() && path.starts_with(prefix),
            None => path == pattern,
        };
        fits && (verb == "ANY" || verb == method)
    };
    ROUTES.into_iter().find(|(key, _)| matches(key)).map_or(Function::Api, |(_, function)| function)
}
