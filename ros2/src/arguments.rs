//! What stands between `--ros-args` and `--` on a command line.

use std::ffi::OsString;

use crate::Error;

/// Those with a value that mean nothing to a node without parameters, a ROS log or an enclave.
const PARAMETERS: [&str; 3] = ["-p", "--param", "--params-file"];
const IGNORED: [&str; 5] =
    ["--log-level", "--log-config-file", "--log-file-name", "-e", "--enclave"];
const LOGS: [&str; 3] = ["rosout-logs", "stdout-logs", "external-lib-logs"];

/// The program's arguments, without its name and without those that are for ROS.
pub fn own_arguments() -> Vec<OsString> {
    split(std::env::args_os().skip(1)).0
}

/// The program's own, and those for ROS.
fn split(all: impl IntoIterator<Item = OsString>) -> (Vec<OsString>, Vec<String>) {
    let (mut own, mut ros, mut is_ros) = (Vec::new(), Vec::new(), false);
    for argument in all {
        match argument.to_str() {
            Some("--ros-args") => is_ros = true,
            Some("--") if is_ros => is_ros = false,
            _ if is_ros => ros.push(argument.to_string_lossy().into_owned()),
            _ => own.push(argument),
        }
    }
    (own, ros)
}

/// `[node:]from:=to`.
#[derive(Debug)]
pub(crate) struct Rule {
    pub(crate) node: Option<String>,
    pub(crate) from: String,
    pub(crate) to: String,
}

impl Rule {
    /// `None` for one that is only for services.
    fn parse(text: &str) -> Result<Option<Self>, Error> {
        let (from, to) = text.split_once(":=").ok_or_else(|| {
            Error::Invalid(format!("the remapping {text:?} has no `:=`; write it as `from:=to`"))
        })?;
        if from.contains("rosservice://") {
            return Ok(None);
        }
        let from = from.replacen("rostopic://", "", 1);
        let (node, from) =
            from.split_once(':').map_or((None, &*from), |(it, rest)| (Some(it), rest));
        Ok(Some(Self { node: node.map(Into::into), from: from.into(), to: to.into() }))
    }
}

#[derive(Debug, Default)]
pub(crate) struct Arguments {
    pub(crate) rules: Vec<Rule>,
    pub(crate) warnings: Vec<String>,
}

impl Arguments {
    pub(crate) fn parse(all: impl IntoIterator<Item = OsString>) -> Result<Self, Error> {
        let (mut parsed, mut ros) = (Self::default(), split(all).1.into_iter());
        while let Some(flag) = ros.next() {
            let lacking = || Error::Invalid(format!("`{flag}` after `--ros-args` needs a value"));
            let log = flag.strip_prefix("--enable-").or(flag.strip_prefix("--disable-"));
            if flag == "-r" || flag == "--remap" {
                parsed.rules.extend(Rule::parse(&ros.next().ok_or_else(lacking)?)?);
            } else if PARAMETERS.contains(&&*flag) {
                let value = ros.next().ok_or_else(lacking)?;
                parsed.warnings.push(format!("the node has no parameters, and ignores {value:?}"));
            } else if IGNORED.contains(&&*flag) {
                ros.next().ok_or_else(lacking)?;
            } else if !log.is_some_and(|log| LOGS.contains(&log)) {
                return Err(Error::Invalid(format!(
                    "{flag:?} is no ROS argument; put `-r` before a remapping, and `--` before the \
                     program's own arguments"
                )));
            }
        }
        Ok(parsed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(line: &str) -> impl Iterator<Item = OsString> {
        line.split(' ').map(Into::into)
    }

    #[test]
    fn a_launch_files_line_is_split_and_its_parameters_are_warned_of() {
        let line = "30s --ros-args -r a:=b --log-level info --disable-rosout-logs -- -- -r \
                    --ros-args --params-file p.yaml --remap n:rostopic://c:=d -r rosservice://e:=f";
        assert_eq!(split(words(line)).0, ["30s", "--", "-r"]);
        let Arguments { rules, warnings } = Arguments::parse(words(line)).unwrap();
        let rules = Vec::from_iter(rules.iter().map(|it| (it.node.as_deref(), &*it.from, &*it.to)));
        assert_eq!(rules, [(None, "a", "b"), (Some("n"), "c", "d")]);
        assert!(matches!(&warnings[..], [only] if only.contains("p.yaml")));
    }

    #[test]
    fn a_mistake_is_named() {
        for (line, said) in
            [("-r", "needs a value"), ("-r a=b", "no `:=`"), ("a:=b", "put `-r`"), ("-e", "needs")]
        {
            let error = Arguments::parse(words(&format!("--ros-args {line}"))).unwrap_err();
            assert!(error.to_string().contains(said), "{error}");
        }
    }
}
