//! Many callers spending for one customer, against the same callers with a customer each.

mod counter;
mod shortage;
mod traffic;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
pub use counter::Load;
use counter::{CALLERS, Counter, PLENTY};
use futures_util::future::try_join_all;
use traffic::Traffic;

use crate::fleet::{OTHER_BINARIES, cpu_of};
use crate::latency::slowdown;
use crate::{median, percentile};

const ROUNDS: usize = 3;
const ROUND: Duration = Duration::from_secs(5);
const WARM_UP: Duration = Duration::from_secs(1);
const LEAST_RATIO: f64 = 0.70;
const LONGEST_CALL: Duration = Duration::from_secs(3);
/// What DynamoDB allows one item each second.
const ITEM_WRITE_UNITS: f64 = 1_000.0;

/// The rounds of one load, on one number of customers.
#[derive(Default)]
struct Figures {
    /// Calls a second, in each round.
    rates: Vec<f64>,
    times: Vec<Duration>,
    spends: usize,
    traffic: Traffic,
    elapsed: Duration,
    api_cpu: Duration,
    /// Of this process, which has the emulator.
    own_cpu: Duration,
}

impl Figures {
    /// Has every caller spend for `length`, on this many new customers, and audits each of those.
    async fn add_round(
        &mut self,
        counter: &Counter,
        customers: usize,
        length: Duration,
    ) -> Result<()> {
        let round = counter.api.invocations();
        let ids: Vec<_> = (0..customers).map(|index| format!("cus_{round}_{index}")).collect();
        try_join_all(ids.iter().map(|id| counter.give(id, PLENTY))).await?;

        let cpu = || anyhow::Ok((counter.api.cpu()?, cpu_of(std::process::id())?));
        let (latency, before, began) = (counter.cloud.add_latency()?, cpu()?, Instant::now());
        let caller = async |index: usize| {
            let (customer, mut times, mut spends) = (&ids[index % customers], Vec::new(), 0);
            while began.elapsed() < length {
                let attempt = counter.spend(customer, &format!("{round}-{index}-{spends}")).await?;
                ensure!(attempt.reply.is_some(), "{customer} was refused, and has units");
                times.extend(attempt.times);
                spends += 1;
            }
            Ok((times, spends))
        };
        let (times, spends): (Vec<_>, Vec<usize>) =
            try_join_all((0..CALLERS).map(caller)).await?.into_iter().unzip();
        let (elapsed, after, times) = (began.elapsed(), cpu()?, times.concat());
        counter.cloud.remove_latency();

        for (index, id) in ids.iter().enumerate() {
            counter.audit(id, PLENTY, spends.iter().skip(index).step_by(customers).sum()).await?;
        }
        self.rates.push(times.len() as f64 / elapsed.as_secs_f64());
        self.times.extend(times);
        self.spends += spends.iter().sum::<usize>();
        self.elapsed += elapsed;
        self.api_cpu += after.0.saturating_sub(before.0);
        self.own_cpu += after.1.saturating_sub(before.1);
        self.traffic.add(&latency.take_calls())
    }

    fn per_spend(&self, count: usize) -> f64 {
        count as f64 / self.spends as f64
    }

    fn print(&self, label: &str) {
        let ms = |rank| percentile(&self.times, rank).as_millis();
        println!(
            "  {label:13}{:4.0} calls a second; p50 {} ms, p99 {} ms, slowest {} ms",
            median(&self.rates),
            ms(50),
            ms(99),
            ms(100),
        );
        let each = self.traffic.operations.iter().map(|(name, &(all, refused))| {
            let refused =
                (refused > 0).then(|| format!(" ({:.2} refused)", self.per_spend(refused)));
            format!("{:.2} {name}{}", self.per_spend(all), refused.unwrap_or_default())
        });
        let (calls, each) = (self.per_spend(self.traffic.calls()), Vec::from_iter(each).join(", "));
        println!("    {calls:.2} table calls a spend: {each}");
        if let Some(size) = self.traffic.mean_queue_kb() {
            let units = self.per_spend(self.traffic.queue_write_units);
            println!(
                "    queue item of {size:.1} KB; {units:.1} write units a spend, so {:.0} spends a second at most on AWS",
                ITEM_WRITE_UNITS / units
            );
        }
        let [api, own] = [self.api_cpu, self.own_cpu].map(|it| it.div_duration_f64(self.elapsed));
        println!("    cores in use: {api:.2} by api, {own:.2} by the emulator and the callers");
    }
}

async fn measure(load: Load) -> Result<()> {
    println!("{}", load.name());
    let counter = Counter::open(load).await?;
    if std::env::var_os(OTHER_BINARIES).is_some() && !counter.is_in_build().await? {
        println!("  skipped: this build has no allowances");
        return Ok(());
    }
    counter.stock().await?;
    Figures::default().add_round(&counter, CALLERS, WARM_UP).await?;
    let (mut many, mut one) = (Figures::default(), Figures::default());
    // A slower table needs a longer round, or its start would count for too much.
    let length = ROUND.max(ROUND * slowdown()? / 2);
    for _ in 0..ROUNDS {
        many.add_round(&counter, CALLERS, length).await?;
        one.add_round(&counter, 1, length).await?;
    }
    many.print(&format!("{CALLERS} customers"));
    one.print("1 customer");

    let ratios: Vec<_> = one.rates.iter().zip(&many.rates).map(|(one, many)| one / many).collect();
    let (ratio, slowest) = (median(&ratios), percentile(&one.times, 100));
    let verdict = |is_met| if is_met { "met" } else { "MISSED" };
    println!(
        "  ratio {ratio:.2}, of {ratios:.2?}: at least {LEAST_RATIO:.2} {}; no call over {LONGEST_CALL:?} {}",
        verdict(ratio >= LEAST_RATIO),
        verdict(slowest <= LONGEST_CALL),
    );

    counter.cloud.add_latency()?;
    shortage::check(&counter).await?;
    println!("  balances exact, also when units run out and keys are repeated");
    Ok(())
}

pub async fn report(only: Option<Load>) -> Result<()> {
    println!("{CALLERS} callers, with {} times DynamoDB's latency", slowdown()?);
    for load in Load::ALL.into_iter().filter(|&load| only.is_none_or(|only| only == load)) {
        measure(load).await?;
    }
    Ok(())
}
