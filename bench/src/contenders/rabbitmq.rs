//! RabbitMQ's Web STOMP as a contender.
//!
//! A queue is a quorum queue, which syncs before it confirms. A topic is RabbitMQ's own `/topic`, with a
//! transient queue for each subscriber: that stores nothing, and so does less than the other contenders.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tillwire_loadgen::{
    Acks, Dialect, Plan, QueueNumber, Report, Scenario, Side, StompLogin, StompReceiver, StompSender,
    Workload, unobserved,
};

use super::{Contender, bare_command};
use crate::server::free_address;

const READINESS_PATIENCE: Duration = Duration::from_secs(1);
/// One scheduler for the one core. By default a publisher is held back at 32 unconfirmed messages.
const ERLANG_FLAGS: &str = "+S 1:1 -rabbit quorum_commands_soft_limit 256";
const QUORUM_QUEUE: &str = "x-queue-type:quorum\ndurable:true\nauto-delete:false\nprefetch-count:1000\n";

pub struct RabbitMq {
    /// Where Debian's packages are unpacked.
    pub root: PathBuf,
}

impl Contender for RabbitMq {
    fn settings(&self) -> String {
        "Web STOMP, quorum queues (synced before a receipt), prefetch 1,000, quorum_commands_soft_limit 256, no \
         management plugin; a topic is transient, and stores nothing"
            .to_owned()
    }

    fn version(&self) -> Result<String> {
        let releases = self.root.join("usr/lib/rabbitmq/lib");
        let version = fs::read_dir(&releases).into_iter().flatten().find_map(|entry| {
            Some(entry.ok()?.file_name().to_str()?.strip_prefix("rabbitmq_server-")?.to_owned())
        });
        version.with_context(|| {
            format!("RabbitMQ is not in {}: remove it, to have it installed", self.root.display())
        })
    }

    /// Erlang's port mapper is started here, since the one that Erlang starts would stay behind.
    fn commands(&self, directory: &Path, address: SocketAddr) -> Result<Vec<Command>> {
        let (host, port) = (address.ip().to_string(), address.port());
        let settings = format!(
            "listeners.tcp = none\nstomp.listeners.tcp = none\ndistribution.listener.interface = {host}\n\
             web_stomp.tcp.ip = {host}\nweb_stomp.tcp.port = {port}\nweb_stomp.ws_opts.idle_timeout = 86400000\n\
             vm_memory_high_watermark.relative = 0.6\n\
             log.file = false\nlog.console = true\nlog.console.level = warning\n"
        );
        fs::write(directory.join("rabbitmq.conf"), settings)?;
        fs::write(directory.join("enabled_plugins"), "[rabbitmq_web_stomp].\n")?;

        let erlang = self.root.join("usr/lib/erlang");
        let mapper_port = free_address()?.port().to_string();
        let command_of = |program: PathBuf| {
            let mut command = bare_command(&program);
            command
                .current_dir(directory)
                .env("HOME", directory)
                .env("LANG", "C.UTF-8")
                .env("ERL_ROOTDIR", &erlang);
            command.env("ERL_EPMD_ADDRESS", &host).env("ERL_EPMD_PORT", &mapper_port);
            command
        };
        let mut server = command_of(self.root.join("usr/lib/rabbitmq/bin/rabbitmq-server"));
        server.env(
            "PATH",
            std::env::join_paths([&erlang.join("bin"), Path::new("/usr/bin"), Path::new("/bin")])?,
        );
        for (variable, file) in [
            ("RABBITMQ_CONF_ENV_FILE", "rabbitmq-env.conf"),
            ("RABBITMQ_CONFIG_FILE", "rabbitmq.conf"),
            ("RABBITMQ_CONFIG_FILES", "conf.d"),
            ("RABBITMQ_ADVANCED_CONFIG_FILE", "advanced.config"),
            ("RABBITMQ_ENABLED_PLUGINS_FILE", "enabled_plugins"),
            ("RABBITMQ_MNESIA_BASE", "data"),
            ("RABBITMQ_LOG_BASE", "logs"),
        ] {
            server.env(variable, directory.join(file));
        }
        server.envs([
            // With this the script replaces itself by the server, so the child is the process to measure.
            ("RUNNING_UNDER_SYSTEMD", "true"),
            ("RABBITMQ_NODENAME", "bench@localhost"),
            ("RABBITMQ_DIST_PORT", &free_address()?.port().to_string()),
            ("RABBITMQ_SCHEDULER_BIND_TYPE", "u"),
            ("RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS", ERLANG_FLAGS),
            // This reaches the short-lived nodes that RabbitMQ starts too.
            ("ERL_AFLAGS", "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}"),
        ]);
        Ok(vec![command_of(erlang.join("bin/epmd")), server])
    }

    fn is_ready(&self, address: SocketAddr) -> bool {
        StompSender::new(login(address), String::new()).open(QueueNumber(0), READINESS_PATIENCE).is_ok()
    }

    fn load(&self, address: SocketAddr, plan: &Plan) -> Result<Report> {
        let dialect = |(index, workload): (usize, &Workload)| {
            let to = |place: &str| StompSender::new(login(address), format!("{place}/load{index}-"));
            let from = |place: &str, headers, acks| {
                let StompSender { login, prefix, .. } = to(place);
                StompReceiver { login, prefix, headers, acks }
            };
            Ok(match workload.scenario {
                // `/amq/queue` sends to a queue as its subscriber has declared it.
                Scenario::Pipelined | Scenario::Fleet => Dialect::new(
                    StompSender { headers: "persistent:true\n", ..to("/amq/queue") },
                    from("/queue", QUORUM_QUEUE, Acks::Each),
                ),
                Scenario::Fanout | Scenario::Idle => {
                    Dialect::new(to("/topic"), from("/topic", "", Acks::None))
                }
                scenario => bail!("RabbitMQ has nothing like {scenario}"),
            })
        };
        let dialects = plan.workloads.iter().enumerate().map(dialect).collect::<Result<_>>()?;
        tillwire_loadgen::drive(plan, dialects, &mut unobserved)
    }
}

/// RabbitMQ's built-in user, which works on loopback only.
fn login(address: SocketAddr) -> StompLogin {
    StompLogin {
        target: address.into(),
        path: "/ws",
        credentials: "login:guest\npasscode:guest\n".to_owned(),
        // It closes at a DISCONNECT without sending the receipt.
        farewell: "BEGIN\ntransaction:last",
    }
}
