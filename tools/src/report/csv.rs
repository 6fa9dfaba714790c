//! One row for each dag-job (RFC 4180, with `\n` line ends).

use std::fmt::{self, Display};
use std::io::{self, Write};

use dagrt::text::as_field;

use super::data::{Data, JobRecord};

pub fn header(out: &mut impl Write) -> io::Result<()> {
    writeln!(
        out,
        "task,job,release_ns,start_ns,end_ns,response_ns,deadline_ns,execution_ns,waited_ns,\
         preemptions,migrations,missed,overran,failed,partial,cause"
    )
}

pub fn row(out: &mut impl Write, task: &str, deadline_ns: u64, job: &JobRecord) -> io::Result<()> {
    let JobRecord {
        job: number, release_ns, execution_ns, waited_ns, preemptions, migrations, ..
    } = job;
    let [start, end, response] = [job.start_ns, job.end_ns, job.response_ns()].map(OrEmpty);
    let [missed, overran, failed, partial] =
        [job.missed, job.overran, job.failed, job.partial].map(u8::from);
    writeln!(
        out,
        "{},{number},{release_ns},{start},{end},{response},{deadline_ns},{execution_ns},\
         {waited_ns},{preemptions},{migrations},{missed},{overran},{failed},{partial},{}",
        Text(task),
        OrEmpty(job.cause),
    )
}

pub fn kept_rows(out: &mut impl Write, data: &Data) -> io::Result<()> {
    data.jobs.iter().try_for_each(|job| {
        let task = &data.tasks[job.task];
        row(out, &task.name, task.deadline_ns, job)
    })
}

struct OrEmpty<T>(Option<T>);

impl<T: Display> Display for OrEmpty<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|value| value.fmt(f))
    }
}

/// A field that stays one field, that drives no terminal, and that no spreadsheet takes for a formula.
struct Text<'a>(&'a str);

impl Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let guard = if self.0.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
        let field = as_field(self.0);
        if field.contains(['\n', '"', ',', ';']) {
            write!(f, "\"{guard}{}\"", field.replace('"', "\"\""))
        } else {
            write!(f, "{guard}{field}")
        }
    }
}
