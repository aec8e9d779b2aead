//! The alert rules in `docs/alerts.yml`, run by `promtool` on what a node emits.

use std::collections::BTreeMap;
use std::fmt::Write;

use metrics_exporter_prometheus::PrometheusBuilder;
use sealstore::cluster::Node;
use sealstore::keyring::KeyRing;
use sealstore::state::{Lockout, Revocations};
use sealstore::web::{ClientLayer, StoreConfig};
use sealstore::{ManualClock, StorageExt};
use tokio::time::sleep;

use super::launch::Server;
use crate::cluster::{ROOT, shared, store};
use crate::support::jar::Jar;
use crate::support::process::{program, run};
use crate::support::wrap::link;
use crate::support::{DAY, HOUR, MINUTE, memory, noise};

const RULES: &str = include_str!("../../../docs/alerts.yml");

#[derive(Clone, Copy, PartialEq)]
enum Condition {
    Well,
    Troubled,
}

/// Two scrapes of one node, a minute apart.
async fn scrapes(condition: Condition) -> [String; 2] {
    let is_troubled = condition == Condition::Troubled;
    let recorder = PrometheusBuilder::new().build_recorder();
    let _recording = metrics::set_default_local_recorder(&recorder);
    let sqlite = Server::sqlite();
    let database = sqlite.connect().await;
    if is_troubled {
        let pool = sqlx::SqlitePool::connect(&sqlite.url).await.unwrap();
        sqlx::raw_sql("DROP TABLE StorageRecords").execute(&pool).await.unwrap();
    }

    let link = link(&store());
    let shared = shared(link.clone(), &[ROOT]);
    let made = link.now() - if is_troubled { DAY * 8 } else { DAY };
    let mut ring = KeyRing::generate(made).unwrap();
    if is_troubled {
        ring.rotate(made, HOUR).unwrap();
    }
    shared.create(&ring).await.unwrap();
    let sealer = shared.sealer().await.unwrap();
    let layer = ClientLayer::builder(sealer).store(StoreConfig::session("s")).build().unwrap();
    let _list = Revocations::builder(link.clone()).start().await.unwrap();
    let _node = Node::builder(link.clone(), "web").join().await.unwrap();
    let lockout = Lockout::new(memory(&ManualClock::new())).unwrap().limits(1, HOUR, HOUR).unwrap();
    link.set_down(is_troubled);

    let mut scrapes = [String::new(), String::new()];
    for (minute, scrape) in scrapes.iter_mut().enumerate() {
        _ = database.read("c", "k").await;
        for user in 0..if is_troubled { 10 } else { 1 } {
            lockout.attempt(&format!("{minute} {user}")).await.unwrap();
        }
        let value = noise(if is_troubled { 9_000 } else { 9 });
        Jar::default()
            .visit(&layer, async |store| _ = store.put("c", "k", &value, None).await)
            .await;
        tokio::time::pause();
        sleep(MINUTE).await;
        tokio::time::resume();
        *scrape = recorder.handle().render();
    }
    scrapes
}

fn samples(scrape: &str) -> BTreeMap<&str, f64> {
    let lines = scrape.lines().filter(|line| line.starts_with("sealstore_"));
    lines
        .map(|line| line.rsplit_once(' ').unwrap())
        .map(|it| (it.0, it.1.parse().unwrap()))
        .collect()
}

/// Half an hour in which counters go on rising as they did, and gauges stay.
fn input(scrapes: &[String; 2], instance: &str, names: &str) -> String {
    let before = samples(&scrapes[0]);
    let mut input = String::new();
    for (series, value) in samples(&scrapes[1]).into_iter().filter(|it| it.0.contains(names)) {
        let (name, labels) = series.split_once('{').unwrap_or((series, "}"));
        assert!(
            scrapes[1].contains(&format!(
                "# HELP {}",
                name.trim_end_matches("_sum").trim_end_matches("_count")
            )),
            "{name}"
        );
        let step = if name.ends_with("_total") { value - before[series] } else { 0.0 };
        let series = format!("{name}{{job=\"app\",instance=\"{instance}\",{labels}");
        writeln!(input, "      - {{ series: '{series}', values: '{value}+{step}x30' }}").unwrap();
    }
    input
}

fn case(input: &str, firing: &[&str]) -> String {
    let sample = |name| format!("{{ labels: '{{alertname=\"{name}\"}}', value: 1 }}");
    let samples = firing.iter().map(sample).collect::<Vec<_>>().join(", ");
    let firing = "group by (alertname) (ALERTS{alertstate=\"firing\"})";
    let query = format!("{{ expr: '{firing}', eval_time: 30m, exp_samples: [{samples}] }}");
    format!("  - interval: 1m\n    promql_expr_test: [{query}]\n    input_series:\n{input}")
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn no_alert_fires_for_a_node_that_is_well_and_each_for_one_in_trouble() {
    let well = scrapes(Condition::Well).await;
    let troubled = scrapes(Condition::Troubled).await;
    let all: Vec<_> =
        RULES.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")).collect();
    assert_eq!(all.len(), 8);
    let with_a_peer = input(&troubled, "one", "") + &input(&well, "two", "generation");
    let cases = case(&input(&well, "one", ""), &[]) + &case(&with_a_peer, &all);

    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("alerts.yml"), RULES).unwrap();
    let tests = format!("rule_files: [alerts.yml]\ntests:\n{cases}");
    std::fs::write(folder.path().join("tests.yml"), tests).unwrap();
    for arguments in [["check", "rules", "alerts.yml"], ["test", "rules", "tests.yml"]] {
        run(program("promtool").args(arguments).current_dir(&folder));
    }
}
