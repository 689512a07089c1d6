//! `GET /metrics`.

use axum::http::header::{CONTENT_TYPE, HeaderName};
use longhaul_datapath::Datapath;
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(super) fn render(datapath: &Datapath) -> ([(HeaderName, &'static str); 1], String) {
    let totals = datapath.totals();
    let mut registry = Registry::with_prefix("longhaul");
    registry.register(
        "flows_open",
        "TCP flows that have begun and not ended",
        ConstGauge::new(totals.flows_open()),
    );
    for count in totals.counts() {
        registry.register(count.name, count.help, ConstCounter::new(count.value));
    }
    let drops = Family::<[(&str, &str); 1], Counter>::default();
    for (reason, count) in totals.drops() {
        drops.get_or_create(&[("reason", reason)]).inc_by(count);
    }
    registry.register("dropped_packets", "Received packets that had no effect", drops);

    let mut text = String::new();
    encode(&mut text, &registry).expect("writing to a string cannot fail");
    ([(CONTENT_TYPE, OPEN_METRICS)], text)
}
