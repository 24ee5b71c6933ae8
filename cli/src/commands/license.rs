//! `bestow license`: verifies offline licence tokens.

use anyhow::{Context, Result, bail, ensure};
use bestow_domain::licenses::MachineFingerprint;
use bestow_domain::time::Timestamp;
use bestow_engine::jwt::{self, Unverified};
use bestow_runtime::clock::real_time;
use ring::signature::{ED25519, UnparsedPublicKey};
use serde_json::Value;

use crate::client::{Target, text};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check an offline licence token, and print what it says
    Verify {
        token: String,
        /// The `x` of GET /licenses/public-key. With it, nothing is contacted [default: ask the stack]
        #[arg(long, allow_hyphen_values = true)]
        public_key: Option<String>,
        /// Also require that the token is for this activation
        #[arg(long, value_name = "ID")]
        instance: Option<String>,
        /// Also require that the token is bound to the machine with this fingerprint
        #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
        fingerprint: Option<String>,
        /// Also require that the token is for this product
        #[arg(long, value_name = "ID")]
        product: Option<String>,
        #[command(flatten)]
        target: Target,
    },
}

pub async fn run(command: Command) -> Result<()> {
    let Command::Verify { token, public_key, instance, fingerprint, product, target } = command;
    let public_key = match public_key {
        Some(key) => key,
        None => text(&target.anonymous()?.get("/licenses/public-key").await?, "/x").to_owned(),
    };
    let key = jwt::decode(public_key.trim())
        .filter(|key| key.len() == 32)
        .context("the public key must be 32 bytes in base64url")?;
    let token =
        Unverified::parse(token.trim(), "EdDSA").context("this is not an offline licence token")?;
    let is_authentic = |signed: &[u8], signature: &[u8]| {
        UnparsedPublicKey::new(&ED25519, key).verify(signed, signature).is_ok()
    };
    let claims =
        token.claims(is_authentic).context("the signature does not match the public key")?;

    let expires_at =
        Timestamp::from_seconds(claims.get("exp").and_then(Value::as_i64).unwrap_or(0));
    ensure!(expires_at > real_time(), "the token expired at {}", expires_at.to_rfc3339_seconds());
    ensure!(
        instance.is_none_or(|id| id == text(&claims, "/license_key_instance_id")),
        "the token is for another activation"
    );
    ensure!(
        product.is_none_or(|id| id == text(&claims, "/product_id")),
        "the token is for another product"
    );
    let bound_to = claims.get("fingerprint_sha256").and_then(Value::as_str);
    match (fingerprint.as_deref().map(MachineFingerprint::of).transpose()?, bound_to) {
        (Some(given), Some(hash)) => {
            ensure!(given.as_str() == hash, "the token is for another machine")
        }
        (Some(_), None) => {
            bail!("the token is bound to no machine: its activation has no fingerprint")
        }
        (None, Some(_)) => {
            eprintln!("The token is bound to a machine. Pass --fingerprint to check that.")
        }
        (None, None) => {}
    }
    println!("{claims:#}");
    Ok(())
}
