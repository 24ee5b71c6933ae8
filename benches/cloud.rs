//! The emulators behind one address, as a function expects AWS to be, with their usage counted.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use axum::Router;
use axum::body::Bytes;
use axum::http::{HeaderMap, StatusCode};
use bestow::client::text;
use bestow::stack::{Broker, Table, template};
use bestow_domain::ids::{EndpointId, LogId};
use bestow_domain::time::{MINUTE, Timestamp};
use bestow_domain::work::LaneId;
use bestow_runtime::config;
use bestow_store::Store;
use bestow_store::schema::{INDEXES, PARTITION_KEY};
use dynoxide::{AttributeValue, ImportOptions, Item};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::latency::Latency;

pub const API_KEY: &str = "benchmark-api-key-benchmark-api-key-benchmark";
const MASTER_SECRET: &str = "benchmark-master-secret-benchmark-master-secret-benchmark";

#[derive(Debug, Clone, Copy, Default)]
pub struct Meter {
    pub table_calls: usize,
    pub queue_calls: usize,
    /// Asking for units slows the functions, so they are counted only while this is set.
    pub counts_units: bool,
    pub read_units: f64,
    pub write_units: f64,
}

struct Proxy {
    http: reqwest::Client,
    table_url: String,
    queue_url: String,
    meter: Mutex<Meter>,
    latency: Mutex<Option<Arc<Latency>>>,
}

impl Proxy {
    fn meter(&self) -> MutexGuard<'_, Meter> {
        self.meter.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn latency(&self) -> MutexGuard<'_, Option<Arc<Latency>>> {
        self.latency.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn forward(
        &self,
        mut headers: HeaderMap,
        mut body: Bytes,
    ) -> Result<(StatusCode, Bytes)> {
        let target = headers["x-amz-target"].to_str()?.to_owned();
        if target.starts_with("secretsmanager") {
            let is_key = text(&serde_json::from_slice(&body)?, "/SecretId") == "first-key";
            let secret = json!({ "SecretString": if is_key { API_KEY } else { MASTER_SECRET } });
            return Ok((StatusCode::OK, secret.to_string().into()));
        }
        let is_table = target.starts_with("DynamoDB");
        let counts_units = is_table && self.meter().counts_units;
        if counts_units {
            let mut request: Value = serde_json::from_slice(&body)?;
            request["ReturnConsumedCapacity"] = "TOTAL".into();
            body = request.to_string().into();
        }
        headers.remove("content-length");
        let url = if is_table { &self.table_url } else { &self.queue_url };
        let send = async {
            let response = self.http.post(url).headers(headers).body(body.clone()).send().await?;
            Ok((response.status(), response.bytes().await?))
        };
        let latency = self.latency().clone().filter(|_| is_table);
        let (status, reply) = match latency.zip(target.split_once('.')) {
            Some((latency, (_, operation))) => latency.pass(operation, &body, send).await?,
            None => send.await?,
        };

        let mut meter = self.meter();
        *(if is_table { &mut meter.table_calls } else { &mut meter.queue_calls }) += 1;
        if counts_units {
            let used = &serde_json::from_slice::<Value>(&reply)?["ConsumedCapacity"];
            // A refused write reports nothing, and is billed one unit.
            let units = used["CapacityUnits"].as_f64().or(used[0]["CapacityUnits"].as_f64());
            let is_read = target.ends_with("GetItem") || target.ends_with("Query");
            *(if is_read { &mut meter.read_units } else { &mut meter.write_units }) +=
                units.unwrap_or(1.0);
        }
        Ok((status, reply))
    }
}

/// Serves `router` on loopback until `tasks` is dropped, and returns its address.
pub async fn serve(router: Router, tasks: &mut JoinSet<()>) -> Result<String> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?.to_string();
    let router = router.layer(axum::extract::DefaultBodyLimit::disable());
    tasks.spawn(async move { drop(axum::serve(listener, router).await) });
    Ok(address)
}

pub struct Cloud {
    pub table: tokio::sync::Mutex<Table>,
    pub broker: Broker,
    url: String,
    proxy: Arc<Proxy>,
    _tasks: JoinSet<()>,
    _folder: TempDir,
}

impl Cloud {
    pub async fn start() -> Result<Self> {
        let (folder, mut tasks) = (tempfile::tempdir()?, JoinSet::new());
        let table = Table::start(&folder.path().join("table"), &mut tasks).await?;
        let broker = Broker::start(&mut tasks).await?;
        let proxy = Arc::new(Proxy {
            http: bestow_webhooks::client::plain(MINUTE)?,
            table_url: table.url.clone(),
            queue_url: broker.url.clone(),
            meter: Mutex::default(),
            latency: Mutex::default(),
        });
        let own = Arc::clone(&proxy);
        let forward = |headers, body| async move {
            let failed = |error: anyhow::Error| (StatusCode::BAD_GATEWAY, error.to_string().into());
            own.forward(headers, body).await.unwrap_or_else(failed)
        };
        let url = format!("http://{}", serve(Router::new().fallback(forward), &mut tasks).await?);
        Ok(Self { table: table.into(), broker, url, proxy, _tasks: tasks, _folder: folder })
    }

    pub fn meter(&self) -> MutexGuard<'_, Meter> {
        self.proxy.meter()
    }

    /// From now on the table is as slow as DynamoDB, and has its conflicts.
    pub fn add_latency(&self) -> Result<Arc<Latency>> {
        Ok(Arc::clone(self.proxy.latency().insert(Arc::new(Latency::new()?))))
    }

    pub fn remove_latency(&self) {
        *self.proxy.latency() = None;
    }

    pub fn store(&self) -> Store {
        Store::new(&config::aws_at(self.url.clone()), template::TABLE.to_owned())
    }

    /// The items that `action` adds to the table.
    pub async fn items_of(&self, action: impl Future<Output = Result<()>>) -> Result<Vec<Item>> {
        let database = self.table.lock().await.database.clone();
        let scan = || {
            let request = serde_json::from_value(json!({ "TableName": template::TABLE }))?;
            anyhow::Ok(database.scan(request)?.items.unwrap_or_default())
        };
        let before = scan()?;
        action.await?;
        Ok(scan()?.into_iter().filter(|item| !before.contains(item)).collect())
    }

    /// Stores `items` this many times more, each time under other keys and in the same lists.
    pub async fn copy(&self, items: &[Item], times: usize) -> Result<()> {
        let database = self.table.lock().await.database.clone();
        let copy = |suffix: String| {
            items.iter().cloned().map(move |mut item| {
                for name in [PARTITION_KEY].into_iter().chain(INDEXES.map(|it| it.sort_key)) {
                    if let Some(AttributeValue::S(key)) = item.get_mut(name) {
                        key.push_str(&suffix);
                    }
                }
                item
            })
        };
        for first in (0..times).step_by(1_000) {
            let suffixes = (first..times.min(first + 1_000)).map(|index| format!("{index:06}"));
            let batch = suffixes.flat_map(copy).collect();
            database.import_items(template::TABLE, batch, ImportOptions::default())?;
        }
        Ok(())
    }

    /// Leaves this many lanes overdue, as a purged queue would.
    pub async fn make_due(&self, lanes: usize) -> Result<()> {
        let store = self.store();
        let long_ago = Timestamp::default();
        for index in 0..lanes {
            let lane = LaneId {
                endpoint: EndpointId::new("wh_gone")?,
                log: LogId::new(index.to_string())?,
            };
            store.extend_lane(&lane, (0, 1), long_ago, long_ago).await?;
        }
        Ok(())
    }

    /// What the template and Lambda give a function.
    pub fn environment(&self) -> Vec<(&'static str, String)> {
        let fixed = [
            ("AWS_ENDPOINT_URL", self.url.as_str()),
            ("AWS_EC2_METADATA_DISABLED", "true"),
            ("AWS_REGION", "us-east-1"),
            ("AWS_ACCESS_KEY_ID", "local"),
            ("AWS_SECRET_ACCESS_KEY", "local"),
            ("AWS_LAMBDA_FUNCTION_NAME", "benchmark"),
            ("AWS_LAMBDA_FUNCTION_MEMORY_SIZE", "128"),
            ("AWS_LAMBDA_FUNCTION_VERSION", "1"),
            ("BESTOW_MODE", "test"),
            ("BESTOW_PUBLIC_URL", "https://bestow.example"),
            ("BESTOW_TABLE", template::TABLE),
            ("BESTOW_BUCKET", "files"),
            ("BESTOW_MASTER_SECRET_ARN", "master"),
            ("BESTOW_API_KEY_SECRET_ARN", "first-key"),
        ];
        let mut all = fixed.map(|(name, value)| (name, value.to_owned())).to_vec();
        all.extend([
            ("BESTOW_DELIVER_QUEUE_URL", self.broker.queue_url(template::DELIVER.name)),
            ("BESTOW_FULFIL_QUEUE_URL", self.broker.queue_url(template::FULFIL.name)),
        ]);
        let services = bestow_platforms::ALL.into_iter().flat_map(|it| it.about().bases);
        let services = services.map(|(name, _)| *name).chain(["BESTOW_STRIPE_API_BASE"]);
        all.extend(services.map(|name| (name, "http://127.0.0.1:9".to_owned())));
        all
    }
}
