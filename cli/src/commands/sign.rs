//! `bestow sign`: signs a provider event and posts it.

use std::path::PathBuf;

use anyhow::{Context, Result};
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use bestow_domain::providers::ProviderName;
use serde_json::Value;

use crate::client::{Target, WebhookSecret, provider_headers, text};
use crate::text_file;

#[derive(clap::Args)]
pub struct Args {
    /// A provider's event, which is posted to the stack; or a Lambda event for `ingest`, which
    /// is printed with fresh signature headers
    file: PathBuf,
    #[command(flatten)]
    secret: WebhookSecret,
    /// The webhook-id header, by which a repeat is known [default: a new one]
    #[arg(long)]
    id: Option<String>,
    /// Print the signature headers and post nothing
    #[arg(long)]
    headers_only: bool,
    #[command(flatten)]
    target: Target,
}

fn provider_of(event: &Value) -> Result<ProviderName> {
    let sender = bestow_providers::all().find(|provider| provider.is_own_event(event));
    sender.map(|provider| provider.about().name).with_context(|| {
        let titles: Vec<_> = bestow_providers::all().map(|it| it.about().title).collect();
        format!("this is not an event, envelope included, of {}", titles.join(" or "))
    })
}

pub async fn run(args: Args) -> Result<()> {
    let body = text_file::read_unicode(&args.file)?;
    let event: Value = serde_json::from_str(&body)
        .with_context(|| format!("{} is not JSON", args.file.display()))?;
    if event.get("requestContext").is_some() {
        println!("{:#}", resign(&args, event)?);
        return Ok(());
    }
    let provider = provider_of(&event)?;
    let secret = args.secret.of(provider, &args.target)?;
    if args.headers_only {
        for (name, value) in
            provider_headers(provider, &secret, args.id.as_deref(), &std::fs::read(&args.file)?)
        {
            println!("{name}: {value}");
        }
        return Ok(());
    }
    let client = args.target.anonymous()?;
    let reply = client
        .send(client.provider_request(provider, &secret, args.id.as_deref(), body.into_bytes()))
        .await?;
    println!("{}: {}", text(&reply, "/outcome"), text(&reply, "/detail"));
    Ok(())
}

fn resign(args: &Args, mut lambda_event: Value) -> Result<Value> {
    let body = text(&lambda_event, "/body");
    let is_encoded = lambda_event.get("isBase64Encoded") == Some(&Value::Bool(true));
    let body = if is_encoded {
        STANDARD.decode(body).context("its body is not base64")?
    } else {
        body.into()
    };
    let provider = provider_of(&serde_json::from_slice(&body).context("its body is not JSON")?)?;
    let secret = args.secret.of(provider, &args.target)?;
    let signed = provider_headers(provider, &secret, args.id.as_deref(), &body);
    let headers = lambda_event
        .get_mut("headers")
        .and_then(Value::as_object_mut)
        .context("it has no headers")?;
    headers.extend(signed.into_iter().map(|(name, value)| (name.to_owned(), value.into())));
    Ok(lambda_event)
}
