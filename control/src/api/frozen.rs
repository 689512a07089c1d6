//! The fields and metrics of earlier releases must stay. A new field needs `#[serde(default)]`, so that the
//! commands still understand a gateway that has not been restarted since an upgrade.

use longhaul_datapath::Totals;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Flow, Reload, Status, metrics};
use crate::http1::Problem;

fn frozen(name: &str) -> Value {
    serde_json::from_str::<Value>(include_str!("../../tests/frozen/0.1/documents.json")).unwrap()[name].take()
}

fn assert_has_all(new: &Value, old: &Value) {
    match old {
        Value::Object(fields) => {
            fields.iter().for_each(|(name, old)| assert_has_all(new.get(name).expect(name), old));
        }
        Value::Array(items) => items.iter().enumerate().for_each(|(at, old)| assert_has_all(&new[at], old)),
        _ => assert_eq!(new, old),
    }
}

fn assert_survives<T: DeserializeOwned + Serialize>(name: &str) {
    let document: T = serde_json::from_value(frozen(name)).expect(name);
    assert_has_all(&serde_json::to_value(document).unwrap(), &frozen(name));
}

#[test]
fn documents_keep_their_fields() {
    assert_survives::<Status>("status");
    assert_survives::<Flow>("flow");
    assert_survives::<Reload>("reload");
    assert_survives::<Problem>("problem");
}

#[test]
fn metrics_keep_their_names_and_labels() {
    let status = serde_json::from_value(frozen("status")).unwrap();
    let page = String::from_utf8(metrics::render(&status, &Totals::default()).into_bytes()).unwrap();
    let page = page.replace("{}", "");
    let releases = [
        include_str!("../../tests/frozen/0.1/series.txt"),
        include_str!("../../tests/frozen/0.2/series.txt"),
    ];
    for series in releases.into_iter().flat_map(str::lines) {
        assert!(page.contains(&format!("\n{series} ")), "{series} is not in:\n{page}");
    }
}
