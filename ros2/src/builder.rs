//! A node's settings, from the program, its command line and its environment.

use std::ffi::OsString;
use std::fmt;
use std::io::Write;
use std::net::Ipv4Addr;
use std::sync::Mutex;

use ros2_client::dds::rustdds::DomainParticipantBuilder;
use ros2_client::{Context, NodeName, NodeOptions};

use crate::arguments::Arguments;
use crate::names::Names;
use crate::valve::{self, Valve};
use crate::watching::Warn;
use crate::{Error, Node, threads};

/// The last whose UDP ports exist.
const LAST_DOMAIN: u16 = 232;

/// The settings of a [`Node`].
#[must_use]
pub struct NodeBuilder {
    name: String,
    namespace: String,
    domain_id: Option<u16>,
    arguments: Vec<OsString>,
    warn: Warn,
}

impl Node {
    /// Joins ROS 2 as the command line and the environment say.
    ///
    /// # Errors
    ///
    /// As [`NodeBuilder::start`].
    pub fn new(name: &str) -> Result<Self, Error> {
        Self::builder(name).start()
    }

    /// The default settings, to change and [`start`](NodeBuilder::start).
    pub fn builder(name: &str) -> NodeBuilder {
        NodeBuilder {
            name: name.into(),
            namespace: String::new(),
            domain_id: None,
            arguments: std::env::args_os().skip(1).collect(),
            warn: Box::new(|text| _ = writeln!(std::io::stderr(), "warning: {text}")),
        }
    }
}

impl NodeBuilder {
    /// The namespace, unless the command line remaps `__ns`. The default is `/`.
    pub fn namespace(self, namespace: &str) -> Self {
        Self { namespace: namespace.into(), ..self }
    }

    /// The domain, in place of `ROS_DOMAIN_ID`.
    pub fn domain_id(self, id: u16) -> Self {
        Self { domain_id: Some(id), ..self }
    }

    /// Where to look for `--ros-args`, in place of the program's command line.
    pub fn arguments(self, arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        Self { arguments: arguments.into_iter().map(Into::into).collect(), ..self }
    }

    /// What gets the warnings, on an ordinary thread, in place of standard error.
    pub fn on_warning(self, sink: impl FnMut(&str) + Send + 'static) -> Self {
        Self { warn: Box::new(sink), ..self }
    }

    /// Joins ROS 2.
    ///
    /// # Errors
    ///
    /// If a name, an argument or a variable is not valid, or DDS cannot open its sockets.
    pub fn start(mut self) -> Result<Node, Error> {
        let Arguments { rules, warnings } = Arguments::parse(self.arguments)?;
        let names = Names::new(&self.name, &self.namespace, &rules)?;
        let network = Network::new(self.domain_id, |name| {
            std::env::var_os(name).map(|it| it.to_string_lossy().into()).unwrap_or_default()
        })?;
        warnings.iter().for_each(|warning| (self.warn)(warning));
        let root = Some(&*names.namespace).filter(|it| !it.is_empty()).unwrap_or("/");
        let name = NodeName::new(root, &names.node)
            .map_err(|error| Error::Invalid(format!("{:?} is no node: {error}", names.full())))?;
        // One at a time, so that each knows its own sockets.
        static JOINING: Mutex<()> = Mutex::new(());
        let _turn = JOINING.lock();
        let (domain, others) = (network.domain, valve::sockets(network.domain));
        // DDS's threads take the policy of the one that starts them.
        let joined = threads::spawn("ros2-start", move || network.join(name))?.join();
        let (context, node) = joined.map_err(|_| Error::host("start DDS", "it panicked"))??;
        let own = valve::sockets(domain).into_iter().filter(|it| !others.contains(it));
        Node::start(names, context, node, own.filter_map(Valve::new).collect(), self.warn)
    }
}

impl fmt::Debug for NodeBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NodeBuilder").field("name", &self.name).finish_non_exhaustive()
    }
}

#[derive(Debug, PartialEq)]
struct Network {
    domain: u16,
    is_local: bool,
}

impl Network {
    /// `variable` gives an empty text for one that is not set.
    fn new(domain: Option<u16>, variable: impl Fn(&str) -> String) -> Result<Self, Error> {
        let invalid = |why: String| Err(Error::Invalid(why));
        let (place, text) = match domain {
            Some(id) => ("the domain", id.to_string()),
            None => ("ROS_DOMAIN_ID", variable("ROS_DOMAIN_ID")),
        };
        let Ok(domain @ ..=LAST_DOMAIN) =
            (if text.is_empty() { Ok(0) } else { text.trim().parse() })
        else {
            return invalid(format!("{place} is {text:?}; choose 0 to {LAST_DOMAIN}"));
        };
        if variable("ROS_SECURITY_ENABLE") == "true"
            && variable("ROS_SECURITY_STRATEGY") == "Enforce"
        {
            return invalid(
                "ROS_SECURITY_STRATEGY is `Enforce`, and this node has no security".into(),
            );
        }
        let is_local = match &*variable("ROS_AUTOMATIC_DISCOVERY_RANGE") {
            "" | "SUBNET" | "SYSTEM_DEFAULT" => variable("ROS_LOCALHOST_ONLY") == "1",
            "LOCALHOST" => true,
            other => {
                return invalid(format!(
                    "ROS_AUTOMATIC_DISCOVERY_RANGE is {other:?}; choose SUBNET or LOCALHOST"
                ));
            }
        };
        Ok(Self { domain, is_local })
    }

    fn join(self, name: NodeName) -> Result<(Context, ros2_client::Node), Error> {
        let failed =
            |why: &dyn fmt::Display| Error::host(format!("join domain {}", self.domain), why);
        let mut participant = DomainParticipantBuilder::new(self.domain);
        if self.is_local {
            participant = participant.with_only_networks([Ipv4Addr::LOCALHOST]);
        }
        let participant = participant.build().map_err(|it| failed(&it))?;
        let context = Context::from_domain_participant(participant).map_err(|it| failed(&it))?;
        let options = NodeOptions::new().enable_rosout(false).start_parameter_services(false);
        let node = context.new_node(name, options).map_err(|it| failed(&it))?;
        Ok((context, node))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn network(domain: Option<u16>, set: &[(&str, &str)]) -> Result<(u16, bool), String> {
        let variable = |name: &str| set.iter().find(|it| it.0 == name).map_or("", |it| it.1).into();
        Network::new(domain, variable)
            .map(|it| (it.domain, it.is_local))
            .map_err(|it| it.to_string())
    }

    #[test]
    fn the_environment_is_followed_or_refused() {
        assert_eq!(network(None, &[]), Ok((0, false)));
        assert_eq!(
            network(None, &[("ROS_DOMAIN_ID", "232"), ("ROS_LOCALHOST_ONLY", "1")]),
            Ok((232, true))
        );
        let range = |it| ("ROS_AUTOMATIC_DISCOVERY_RANGE", it);
        assert_eq!(network(Some(3), &[("ROS_DOMAIN_ID", "x"), range("LOCALHOST")]), Ok((3, true)));
        for bad in ["233", "-1", "x", " ", "65536"]
            .map(|it| ("ROS_DOMAIN_ID", it))
            .into_iter()
            .chain([range("OFF")])
        {
            assert!(network(None, &[bad]).unwrap_err().starts_with(bad.0));
        }
        let secure = [("ROS_SECURITY_ENABLE", "true"), ("ROS_SECURITY_STRATEGY", "Enforce")];
        assert!(network(None, &secure).is_err() && network(Some(233), &[]).is_err());
    }
}
