//! The throughputs as a bar chart, with a scale of its own for each kind of work.

use crate::{POOL, Row, Setting};

const LABEL_WIDTH: f64 = 260.0;
const BAR_WIDTH: f64 = 375.0;
const LINE_HEIGHT: usize = 20;

pub fn svg(rows: &[Row]) -> String {
    let is_shown = |Row { work, who, .. }: &&Row| {
        !who.starts_with("limit") && *work != POOL && work.setting == Setting::Plain
    };
    let shown: Vec<&Row> = rows.iter().filter(is_shown).collect();
    let (mut body, mut y) = (String::new(), 0);
    for group in shown.chunk_by(|a, b| a.work == b.work) {
        y += LINE_HEIGHT * 3 / 2;
        body += &format!(
            "<text x='10' y='{y}' font-weight='bold'>{}, durable calls per second</text>\n",
            group[0].work.name
        );
        let best = group.iter().map(|row| row.per_second()).fold(0.0, f64::max);
        for row in group {
            let (who, per_second) = (row.who, row.per_second());
            y += LINE_HEIGHT;
            let width = per_second / best * BAR_WIDTH;
            let fill = if who.starts_with("trove") { "#1f6fb2" } else { "#a9b1b8" };
            body += &format!(
                "<text x='20' y='{y}'>{who}</text>\
                 <rect x='{LABEL_WIDTH}' y='{}' width='{width:.0}' height='15' fill='{fill}'/>\
                 <text x='{:.0}' y='{y}'>{:.1}k</text>\n",
                y - 12,
                LABEL_WIDTH + width + 6.0,
                per_second / 1000.0,
            );
        }
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='700' height='{}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{body}</svg>\n",
        y + LINE_HEIGHT,
    )
}
