//! Tills and readers work at random on a few tags while power fails. Only their answers are checked.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use libtest_mimic::Failed;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};

use crate::link::{Link, response};
use crate::world::{ADMIN_TOKEN, World};

const READERS: usize = 3;
const TAGS: [&str; 2] = ["AA", "BB"];
/// In the order in which they are spent.
const KINDS: [&str; 3] = ["pureGiftCredits", "preGiftCredits", "normalCredits"];

/// Amounts are in cents.
#[derive(Clone, Copy, Debug)]
enum Work {
    Purchase(u64),
    Accredit { credits: [u64; 3], is_upgrade: bool },
}

#[derive(Debug)]
struct Job {
    reader: usize,
    work: Work,
    chip: Option<&'static str>,
    is_confirmed: bool,
    is_cancel_confirmed: bool,
    /// Whether a cancel and a tap were in flight together.
    has_raced: bool,
    /// The first status that was not `Pending`.
    outcome: Option<Value>,
}

#[derive(Clone, Copy)]
enum Asked {
    Start(usize),
    Cancel(usize),
    Status(usize),
    Tap,
    Lift,
}

#[derive(Default)]
struct Festival {
    jobs: Vec<Job>,
    taps: [usize; READERS],
}

fn amount(cents: u64) -> String {
    format!("{}.{:02}", cents / 100, cents % 100)
}

/// A negative amount does not parse.
fn cents(amount: &Value) -> u64 {
    let (whole, part) = amount.as_str().unwrap().split_once('.').unwrap_or((amount.as_str().unwrap(), ""));
    format!("{whole}{part:0<2}").parse().unwrap()
}

fn till(reader: usize) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(format!("api:password-of-reader-{reader}")))
}

fn key(reader: usize) -> String {
    format!("Bearer secret-key-of-reader-{reader}")
}

/// An HTTP connection with its credentials.
struct Client(Link, String);

impl Client {
    fn new(world: &mut World, authorization: String) -> Self {
        Self(Link::http(world), authorization)
    }

    fn call(&mut self, world: &mut World, line: &str, body: &Value) -> (u16, Value) {
        self.0.call(world, &self.1, line, body)
    }
}

fn set_up(world: &mut World) {
    let mut admin = Client::new(world, format!("Bearer {ADMIN_TOKEN}"));
    let config = json!({ "decimalPlacesCredits": 2, "paymentTypes": [{ "id": "card", "type": "Cashless" }] });
    let catalogue =
        json!({ "config": config, "products": [{ "productKey": "any", "type": "CustomValueProduct" }] });
    assert_eq!(admin.call(world, "PUT /admin/v1/tenants/default/cashless", &catalogue).0, 200);
    for reader in 0..READERS {
        let password = format!("password-of-reader-{reader}");
        let body = json!({ "username": "api", "password": password, "readerKey": key(reader)[7..], "mayAccredit": true });
        assert_eq!(
            admin.call(world, &format!("PUT /admin/v1/tenants/default/readers/{reader}"), &body).0,
            200
        );
    }
}

impl Festival {
    fn path(&self, job: usize) -> String {
        let kind = if matches!(self.jobs[job].work, Work::Purchase(_)) { "purchase" } else { "accredit" };
        format!("/api/{kind}/v4/{job:08x}-0000-4000-8000-000000000000")
    }

    /// A till repeats a start that had no answer, and otherwise turns to its oldest open job or a new one.
    fn next_of_till(&mut self, reader: usize, random: &mut StdRng) -> (Asked, String, Value) {
        let open = |(_, job): &(usize, &Job)| job.reader == reader && job.outcome.is_none();
        let open: Vec<_> = self.jobs.iter().enumerate().filter(open).map(|(number, _)| number).collect();
        let number = match (open.iter().find(|&&job| !self.jobs[job].is_confirmed), random.random_range(0..5))
        {
            (Some(&job), _) => job,
            (None, 0) if !open.is_empty() => {
                return (Asked::Cancel(open[0]), format!("GET {}/cancel", self.path(open[0])), json!({}));
            }
            (None, choice) if open.len() > 2 || (choice < 4 && !open.is_empty()) => {
                return (Asked::Status(open[0]), format!("GET {}/status", self.path(open[0])), json!({}));
            }
            (None, _) => {
                let work = match random.random_bool(0.6) {
                    true => Work::Purchase(random.random_range(0..900)),
                    false => Work::Accredit {
                        credits: [(); 3].map(|()| random.random_range(0..400)),
                        is_upgrade: random.random_bool(0.8),
                    },
                };
                let chip = random.random_bool(0.2).then(|| TAGS[random.random_range(0..TAGS.len())]);
                self.jobs.push(Job {
                    reader,
                    work,
                    chip,
                    is_confirmed: false,
                    is_cancel_confirmed: false,
                    has_raced: false,
                    outcome: None,
                });
                self.jobs.len() - 1
            }
        };
        let mut body = match self.jobs[number].work {
            Work::Purchase(price) => {
                json!({ "paymentType": "card", "cartItems": [{ "count": 1, "productKey": "any", "singlePrice": amount(price) }] })
            }
            Work::Accredit { credits, is_upgrade } => {
                json!({ KINDS[0]: amount(credits[0]), KINDS[1]: amount(credits[1]), KINDS[2]: amount(credits[2]), "isUpgrade": is_upgrade })
            }
        };
        body["requiredChip"] = self.jobs[number].chip.into();
        (Asked::Start(number), format!("POST {}/async", self.path(number)), body)
    }

    fn handle_answer(&mut self, asked: Asked, (status, mut body): (u16, Value)) {
        match (asked, status) {
            (Asked::Start(job), 200 | 409) => self.jobs[job].is_confirmed = true,
            (Asked::Cancel(job), 204) => self.jobs[job].is_cancel_confirmed = true,
            (Asked::Status(job), 404) => assert!(!self.jobs[job].is_confirmed, "job {job} was lost"),
            (Asked::Status(job), 200) => {
                let (job, status) = (&mut self.jobs[job], body["data"].take());
                assert_eq!(job.outcome.as_ref().unwrap_or(&status), &status, "an outcome changed");
                assert!(status["status"] != "Pending" || !job.is_cancel_confirmed, "a cancel was lost");
                job.outcome = Some(status).filter(|status| status["status"] != "Pending");
            }
            (Asked::Tap | Asked::Lift, 204) => {}
            _ => panic!("{status} {body}"),
        }
    }

    /// A reader's `unanswered` report is repeated after the cut.
    fn live(&mut self, world: &mut World, unanswered: &mut [Option<Value>; READERS], random: &mut StdRng) {
        let mut clients: Vec<(Client, Option<Asked>)> = (0..READERS)
            .flat_map(|reader| [till(reader), key(reader)])
            .map(|login| (Client::new(world, login), None))
            .collect();
        for _ in 0..random.random_range(0..3000) {
            assert!(world.step());
            let index = random.random_range(0..clients.len());
            let (reader, (client, asked)) = (index / 2, &mut clients[index]);
            if let Some(answer) = client.0.next().as_deref().map(response) {
                unanswered[reader].take_if(|_| index % 2 == 1);
                self.handle_answer(asked.take().unwrap(), answer);
            } else if asked.is_none() {
                let (next, line, body) = match index % 2 {
                    0 => self.next_of_till(reader, random),
                    _ if unanswered[reader].is_none() && random.random_bool(0.5) => {
                        (Asked::Lift, "DELETE /api/reader/v4/tag".to_owned(), json!({}))
                    }
                    _ => {
                        let tap = unanswered[reader].get_or_insert_with(|| {
                            self.taps[reader] += 1;
                            json!({ "tagNr": TAGS[random.random_range(0..TAGS.len())], "valid": random.random_bool(0.9), "tapId": self.taps[reader] })
                        });
                        (Asked::Tap, "PUT /api/reader/v4/tag".to_owned(), tap.clone())
                    }
                };
                client.0.request(&client.1, &line, &body);
                *asked = Some(next);
            }
            if let (Some(Asked::Cancel(job)), Some(Asked::Tap)) =
                (clients[2 * reader].1, clients[2 * reader + 1].1)
            {
                self.jobs[job].has_raced = true;
            }
        }
    }

    /// Ends every job, and asks for each one's outcome again.
    fn settle(&mut self, world: &mut World) {
        let mut tills: Vec<_> = (0..READERS).map(|reader| Client::new(world, till(reader))).collect();
        for job in 0..self.jobs.len() {
            let (till, path) = (&mut tills[self.jobs[job].reader], self.path(job));
            if self.jobs[job].outcome.is_none() {
                self.jobs[job].is_cancel_confirmed |=
                    till.call(world, &format!("GET {path}/cancel"), &json!({})).0 == 204;
            }
            self.handle_answer(
                Asked::Status(job),
                till.call(world, &format!("GET {path}/status"), &json!({})),
            );
        }
    }

    fn successes(&self) -> impl Iterator<Item = (&Job, &Value)> {
        self.jobs.iter().filter_map(|job| {
            Some((job, &job.outcome.as_ref().filter(|it| it["status"] == "Success")?["result"]))
        })
    }

    /// Each completion counts on its tag, so the counters give their order, and a gap is one too many.
    fn check_accounts(&self, tag: &str, last: &Value) {
        let on_tag = self.successes().filter(|(_, result)| result["tagNr"] == tag);
        let mut entries: Vec<_> = on_tag.collect();
        entries.sort_by_key(|(_, result)| result["sessionCounter"].as_u64());
        let mut balance = [0; 3];
        for (counter, (job, result)) in (1..).zip(&entries) {
            match job.work {
                Work::Accredit { credits, is_upgrade } => {
                    balance = [0, 1, 2].map(|kind| balance[kind] * u64::from(is_upgrade) + credits[kind])
                }
                Work::Purchase(mut due) => {
                    for credits in &mut balance {
                        let part = due.min(*credits);
                        (*credits, due) = (*credits - part, due - part);
                    }
                    assert_eq!(due, 0, "{job:?} overdrew its tag");
                }
            }
            assert!(job.chip.is_none_or(|chip| chip == tag), "{job:?}");
            assert_eq!(
                (&result["sessionCounter"], KINDS.map(|kind| cents(&result[kind]))),
                (&json!(counter), balance),
                "{job:?}"
            );
        }
        assert_eq!(
            (&last["sessionCounter"], cents(&last["totalCredits"])),
            (&json!(entries.len()), balance.iter().sum())
        );
    }
}

pub fn festivals() -> Result<(), Failed> {
    let mut races = BTreeMap::<String, usize>::new();
    for seed in 0..40 {
        let random = &mut StdRng::seed_from_u64(seed);
        let (mut world, mut festival, mut unanswered) =
            (World::new(seed, None), Festival::default(), [const { None }; READERS]);
        set_up(&mut world);
        for _ in 0..5 {
            festival.live(&mut world, &mut unanswered, random);
            world.kill(0);
            world.cut_power(0);
            assert!(world.boot(0));
        }
        festival.settle(&mut world);

        let [mut till, mut reader] = [till(0), key(0)].map(|login| Client::new(&mut world, login));
        for tag in TAGS {
            reader.call(&mut world, "PUT /api/reader/v4/tag", &json!({ "tagNr": tag }));
            festival
                .check_accounts(tag, &till.call(&mut world, "GET /api/tag-info/v4", &json!({})).1["data"]);
        }
        for job in festival.jobs.iter().filter(|job| job.has_raced) {
            *races
                .entry(job.outcome.as_ref().unwrap()["status"].as_str().unwrap().to_owned())
                .or_default() += 1;
        }
    }
    assert!(
        races.keys().eq(["Cancelled", "Success"]) && races.values().all(|&count| count > 50),
        "{races:?}"
    );
    Ok(())
}
