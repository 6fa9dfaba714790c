//! The page's section on chains and channels.

use std::io::{self, Write};

use super::{Text, table};
use crate::report::data::{Data, flows};
use crate::results::chain::{self, CHANNEL_COLUMNS};
use crate::results::{ChainResults, FlowResults};

pub(super) fn write(out: &mut impl Write, data: &Data) -> io::Result<()> {
    let FlowResults { chains, channels } = flows(data);
    if chains.is_empty() && channels.is_empty() {
        return Ok(());
    }
    writeln!(out, "<section id=\"flows\"><h2>Chains and channels</h2>")?;
    if !chains.is_empty() {
        let row = |chain: &ChainResults| match (chain.misses > Some(0), chain.is_above_bound()) {
            (true, _) => ("bad", chain.cells()),
            (_, is_above) => (if is_above { "warning" } else { "" }, chain.cells()),
        };
        table(out, "figures", &chain::columns(&chains), chains.iter().map(row))?;
        write!(
            out,
            "<p class=\"note\">The age counts from a release of the first task to the end of each \
             dag-job of the last that uses its data. The reaction counts from a change in the world to \
             the end of the first that has seen it."
        )?;
        chain::notes(&chains).try_for_each(|note| write!(out, " {}.", Text(&note)))?;
        writeln!(out, "</p>")?;
    }
    writeln!(
        out,
        "<div id=\"flow\" class=\"dag scroll\"></div>\n<p class=\"note\">Boxes are tasks, and rounded ones \
         channels. An orange arrow releases the task that it points to.</p>"
    )?;
    if !channels.is_empty() {
        let rows = channels
            .iter()
            .map(|it| (if it.dropped > Some(0) { "warning" } else { "" }, it.cells()));
        table(out, "figures", &CHANNEL_COLUMNS, rows)?;
    }
    writeln!(out, "</section>")
}
