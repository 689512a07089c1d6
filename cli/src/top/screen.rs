//! What `top` shows, at any size.

use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Text};
use ratatui::widgets::{Block, Paragraph, RenderDirection, Sparkline, Wrap};

use super::activity::{Activity, FlowRow, Traffic, TunnelRow};
use crate::status::{self, measured};
use crate::table::{self, Column};
use crate::{flows, text};

/// That of "1.00 Mbit/s".
const RATE_WIDTH: usize = 11;
/// What wrapping at spaces may leave unused of a line.
const WORD_WIDTH: u16 = 10;
const CHART_HEIGHT: u16 = 5;
const MIN_HEIGHT_FOR_CHARTS: u16 = 20;

const TUNNELS: &[Column<TunnelRow>] = &[
    Column::<TunnelRow>::text("PEER", |row| row.peer.name.clone()),
    Column::<TunnelRow>::text("STATE", |row| row.peer.state.clone()).optional(8),
    Column::<TunnelRow>::number("SEND", |row| text::rate(row.traffic.sent)).at_least(RATE_WIDTH),
    Column::<TunnelRow>::number("RECEIVE", |row| text::rate(row.traffic.received)).at_least(RATE_WIDTH),
    Column::<TunnelRow>::number("RTT", |row| {
        measured(&row.peer, |session| text::latency(session.rtt_seconds))
    })
    .at_least(7)
    .optional(2),
    Column::<TunnelRow>::number("LOSS", |row| {
        measured(&row.peer, |session| text::percent(session.loss_ratio))
    })
    .at_least(5)
    .optional(3),
    Column::<TunnelRow>::number("RESENT/s", |row| text::count(row.resent)).optional(5),
    Column::<TunnelRow>::number("REPAIR/s", |row| text::count(row.repairs)).optional(4),
    Column::<TunnelRow>::number("REBUILT/s", |row| text::count(row.rebuilt)).optional(6),
    Column::<TunnelRow>::number("FLOWS", |row| measured(&row.peer, |session| session.streams.to_string()))
        .optional(7),
    Column::<TunnelRow>::text("LIMIT", limit).at_least("application".len()),
];

const FLOWS: &[Column<FlowRow>] = &[
    Column::<FlowRow>::number("FLOW", |row| row.flow.id.to_string()).optional(2),
    Column::<FlowRow>::text("PEER", |row| flows::peer(&row.flow)).optional(1),
    Column::<FlowRow>::text("DIRECTION", |row| row.flow.direction.clone()).optional(3),
    Column::<FlowRow>::text("SOURCE", |row| flows::source(&row.flow)).optional(7),
    Column::<FlowRow>::text("CLASS", |row| flows::class(&row.flow.class)).optional(4),
    Column::<FlowRow>::text("TARGET", |row| row.flow.target.clone()),
    Column::<FlowRow>::number("SEND", |row| text::rate(row.traffic.sent)).at_least(RATE_WIDTH),
    Column::<FlowRow>::number("RECEIVE", |row| text::rate(row.traffic.received)).at_least(RATE_WIDTH),
    Column::<FlowRow>::number("TOTAL", |row| text::size(row.flow.bytes_sent + row.flow.bytes_received))
        .at_least(7)
        .optional(5),
    Column::<FlowRow>::number("AGE", |row| text::age(row.flow.age_seconds)).at_least(6).optional(6),
];

/// What limits a tunnel that is not up is its state, so a narrow table needs no column for that.
fn limit(TunnelRow { peer, .. }: &TunnelRow) -> String {
    if peer.is_up() { measured(peer, |session| session.limit.clone()) } else { peer.state.clone() }
}

pub(super) fn draw(frame: &mut Frame<'_>, activity: &Activity) {
    let area = frame.area();
    let alerts = alerts(activity);
    let wrapped =
        |line: &Line<'_>| line.width().div_ceil(area.width.saturating_sub(WORD_WIDTH).max(1).into());
    let at_most =
        |lines: usize, share: u16| Length((area.height / share).min(lines.try_into().unwrap_or(u16::MAX)));
    let [title, alert_area, charts, tunnels, flows] = Layout::vertical([
        Length(1),
        at_most(alerts.iter().map(wrapped).sum(), 4),
        Length(if area.height < MIN_HEIGHT_FOR_CHARTS { 0 } else { CHART_HEIGHT }),
        at_most(if activity.tunnels.is_empty() { 0 } else { activity.tunnels.len() + 2 }, 2),
        Fill(1),
    ])
    .areas(area);

    draw_title(frame, title, activity);
    frame.render_widget(Paragraph::new(alerts).wrap(Wrap { trim: true }), alert_area);
    let [sending, receiving] = Layout::horizontal([Fill(1); 2]).spacing(2).areas(charts);
    draw_chart(frame, sending, "Sending", activity, |traffic| traffic.sent);
    draw_chart(frame, receiving, "Receiving", activity, |traffic| traffic.received);
    let health = |row: &TunnelRow| if row.peer.is_up() { Style::new() } else { Style::new().red() };
    draw_table(frame, tunnels, TUNNELS, &activity.tunnels, health);
    draw_table(frame, flows, FLOWS, &activity.flows, |_| Style::new());
}

fn draw_title(frame: &mut Frame<'_>, area: Rect, Activity { status, .. }: &Activity) {
    let (mode, age) = (&status.datapath.mode, text::age(status.uptime_seconds));
    let title = format!("longhaul {}  {mode}  up {age}  flows {}", status.version, status.flows_open);
    let (title, help) = (Line::from(text::printable(&title)).bold(), Line::from(" q quits").dim());
    if title.width() + help.width() <= area.width.into() {
        frame.render_widget(help.right_aligned(), area);
    }
    frame.render_widget(title, area);
}

fn alerts(activity: &Activity) -> Text<'static> {
    let error = activity.error.iter().map(|why| Line::from(format!("stale: {}", text::printable(why))).red());
    error
        .chain(status::warnings(&activity.status).into_iter().map(|warning| warning.yellow().into()))
        .collect()
}

fn draw_chart(frame: &mut Frame<'_>, area: Rect, name: &str, activity: &Activity, pick: fn(&Traffic) -> f64) {
    let rates: Vec<f64> = activity.history.iter().take(area.width.into()).map(pick).collect();
    let (now, peak) = (rates.first().copied().unwrap_or_default(), rates.iter().copied().fold(0.0, f64::max));
    let mut title = format!("{name} {}", text::rate(now));
    let scale = format!(", peak {}", text::rate(peak));
    if title.len() + scale.len() <= area.width.into() {
        title += &scale;
    }
    let chart = Sparkline::default()
        .block(Block::new().title(title.fg(Color::Reset)))
        .data(rates.iter().map(|&rate| rate as u64))
        .direction(RenderDirection::RightToLeft)
        .cyan();
    frame.render_widget(chart, area);
}

fn draw_table<T>(
    frame: &mut Frame<'_>,
    area: Rect,
    columns: &[Column<T>],
    rows: &[T],
    style: fn(&T) -> Style,
) {
    let room = usize::from(area.height.saturating_sub(1));
    // The last line says how many rows are left out, unless it is the only one.
    let shown = if rows.len() <= room { rows } else { &rows[..room.saturating_sub(1).max(1)] };
    let styles = [Style::new().reversed()].into_iter().chain(shown.iter().map(style));
    let lines = table::lines(columns, shown, Some(area.width.into())).into_iter().zip(styles);
    let mut lines: Vec<_> = lines.map(|(line, style)| Line::styled(line, style)).collect();
    if shown.len() < rows.len() {
        lines.push(Line::from(format!("and {} more", rows.len() - shown.len())).dim());
    }
    frame.render_widget(Text::from(lines), area);
}
