//! What the emulator lacks: DynamoDB's latency, and its conflicts between writes that overlap.

use std::collections::HashSet;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use axum::body::Bytes;
use axum::http::StatusCode;
use bestow::client::text;
use bestow_store::schema::{PARTITION_KEY, SORT_KEY};
use serde_json::{Value, json};
use tokio::time::sleep;

const READ: Duration = Duration::from_millis(5);
const WRITE: Duration = Duration::from_millis(8);
const TRANSACTION: Duration = Duration::from_millis(20);

type Answer = (StatusCode, Bytes);
/// The partition key and the sort key.
pub type ItemKey = (String, String);

/// One call to the table.
pub struct Call {
    pub operation: String,
    pub written: Vec<ItemKey>,
    pub status: StatusCode,
    pub reply: Bytes,
}

/// Multiplies each delay, so that the table sets the pace on a machine that is short of CPU.
const SLOWDOWN: &str = "BESTOW_SLOWDOWN";

pub fn slowdown() -> Result<u32> {
    let Some(value) = std::env::var_os(SLOWDOWN) else { return Ok(1) };
    let times = value.to_str().and_then(|it| it.parse().ok()).filter(|it| (1..=20).contains(it));
    times.with_context(|| format!("{SLOWDOWN} must be a whole number from 1 to 20"))
}

pub struct Latency {
    slowdown: u32,
    /// The items of the transactions that are under way.
    held: Mutex<HashSet<ItemKey>>,
    calls: Mutex<Vec<Call>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Frees a transaction's items when it ends, or its caller hangs up.
struct Hold<'a>(&'a Latency, &'a [ItemKey]);

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        lock(&self.0.held).retain(|key| !self.1.contains(key));
    }
}

fn key_of(write: &Value) -> Result<ItemKey> {
    let item = write.get("Key").or(write.get("Item")).context("a write names no item")?;
    let part = |name: &str| text(&item[name], "/S").to_owned();
    Ok((part(PARTITION_KEY), part(SORT_KEY)))
}

fn keys_of(transaction: &Value) -> Result<Vec<ItemKey>> {
    let writes = transaction["TransactItems"].as_array().into_iter().flatten();
    writes.filter_map(Value::as_object).flat_map(|it| it.values()).map(key_of).collect()
}

async fn refuse(code: &str, mut body: Value) -> Result<Answer> {
    body["__type"] = format!("com.amazonaws.dynamodb.v20120810#{code}").into();
    Ok((StatusCode::BAD_REQUEST, body.to_string().into()))
}

/// Half of `delay` passes before `call` takes effect, and the rest after.
async fn delayed<T>(delay: Duration, call: impl Future<Output = T>) -> T {
    let began = Instant::now();
    sleep(delay / 2).await;
    let rest = delay.saturating_sub(began.elapsed());
    let answer = call.await;
    sleep(rest).await;
    answer
}

impl Latency {
    pub fn new() -> Result<Self> {
        Ok(Self { slowdown: slowdown()?, held: Mutex::default(), calls: Mutex::default() })
    }

    /// `send` takes the request to the emulator, and is not run if the request meets a conflict.
    pub async fn pass(
        &self,
        operation: &str,
        request: &[u8],
        send: impl Future<Output = Result<Answer>>,
    ) -> Result<Answer> {
        let mut written = Vec::new();
        let (status, reply) = match operation {
            "GetItem" | "BatchGetItem" | "Query" => delayed(READ * self.slowdown, send).await?,
            "PutItem" | "UpdateItem" | "DeleteItem" => {
                written.push(key_of(&serde_json::from_slice(request)?)?);
                delayed(WRITE * self.slowdown, self.write(&written, send)).await?
            }
            "TransactWriteItems" => {
                written = keys_of(&serde_json::from_slice(request)?)?;
                self.transact(&written, send).await?
            }
            other => bail!("{other} has no simulated latency"),
        };
        let operation = operation.to_owned();
        lock(&self.calls).push(Call { operation, written, status, reply: reply.clone() });
        Ok((status, reply))
    }

    async fn write(
        &self,
        keys: &[ItemKey],
        send: impl Future<Output = Result<Answer>>,
    ) -> Result<Answer> {
        if keys.iter().any(|key| lock(&self.held).contains(key)) {
            return refuse("TransactionConflictException", json!({})).await;
        }
        send.await
    }

    async fn transact(
        &self,
        keys: &[ItemKey],
        send: impl Future<Output = Result<Answer>>,
    ) -> Result<Answer> {
        let delay = TRANSACTION * self.slowdown;
        match self.hold(keys) {
            Ok(_hold) => delayed(delay, send).await,
            Err(reasons) => {
                let body = json!({ "CancellationReasons": reasons });
                delayed(delay, refuse("TransactionCanceledException", body)).await
            }
        }
    }

    /// Holds all the items, or gives the reason for each why it holds none.
    fn hold<'a>(&'a self, keys: &'a [ItemKey]) -> Result<Hold<'a>, Vec<Value>> {
        let mut held = lock(&self.held);
        if keys.iter().any(|key| held.contains(key)) {
            let code = |key| if held.contains(key) { "TransactionConflict" } else { "None" };
            return Err(keys.iter().map(|key| json!({ "Code": code(key) })).collect());
        }
        held.extend(keys.iter().cloned());
        Ok(Hold(self, keys))
    }

    /// The calls so far, in the order that they ended.
    pub fn take_calls(&self) -> Vec<Call> {
        std::mem::take(&mut lock(&self.calls))
    }
}
