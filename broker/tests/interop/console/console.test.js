// An operator's work in the console, in Chromium.

import assert from "node:assert/strict";
import { after, test } from "node:test";

import { launch } from "../browser/chromium.js";
import { DEADLINE_MS, until } from "../stompjs/arrivals.js";
import { ADMIN_TOKEN, Broker, brokerForFile } from "../stompjs/broker.js";

const MARKUP = `<img src=x onerror="document.title='run'"><b>bold</b>`;
const broker = brokerForFile();
const browser = await launch();
after(() => browser.close());

/** Any script error, and any request that is not for the broker, fails the test. */
async function open(t, options = {}, { address } = broker) {
  const [page, faults, origin] = [await browser.newPage(options), [], `http://${address}`];
  page.setDefaultTimeout(DEADLINE_MS);
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (line) => /Content.Security.Policy|Trusted/.test(line.text()) && faults.push(line.text()));
  page.on("request", (request) => request.url().startsWith(`${origin}/`) || faults.push(request.url()));
  t.after(() => page.close().then(() => assert.deepEqual(faults, [])));
  await page.goto(`${origin}/console`);
  return page;
}

async function signIn(t, title) {
  const [tenant, page] = [await broker.newTenant(), await open(t)];
  await page.getByLabel("Admin token").fill(ADMIN_TOKEN);
  await page.keyboard.press("Enter");
  await page.getByLabel("Tenant", { exact: true }).selectOption(tenant.name);
  await page.getByRole("navigation").getByRole("link", { name: title }).click();
  return { tenant, page };
}

const card = (page, name) => page.getByRole("region", { name, exact: true });
const rowOf = (place, text) => place.getByRole("row").filter({ hasText: text });

test("a wrong token is refused, the right one outlasts a reload, and signing out ends that", async (t) => {
  const page = await open(t);
  await page.getByLabel("Admin token").fill("wrong");
  await page.getByRole("button", { name: "Sign in" }).click();
  await page.getByRole("alert").getByText("does not take this token").waitFor();
  await page.goto(`${page.url()}#token=${ADMIN_TOKEN}`);
  await page.getByRole("heading", { name: "Overview" }).waitFor();
  assert.ok(!page.url().includes(ADMIN_TOKEN));
  await page.reload();
  await page.getByRole("button", { name: "Sign out" }).click();
  await page.reload();
  await page.getByLabel("Admin token").waitFor();
});

test("a pending device is approved by keyboard, and keeps its name, which shows as text", async (t) => {
  const { tenant, page } = await signIn(t, "Overview");
  await tenant.put("/devices/van-1", { status: "pending", name: MARKUP });
  await page.keyboard.press("6");
  const row = rowOf(card(page, "Waiting for approval"), "van-1");
  assert.equal(await row.getByRole("cell").nth(1).textContent(), MARKUP);
  assert.equal(await page.locator("main :is(img, b)").count(), 0);
  await page.keyboard.press("Tab");
  // The focus outlasts the page's refreshes.
  for (let count = 0; count < 2; count++) await page.waitForResponse(/\/restaurants/);
  assert.equal(await page.locator(":focus").textContent(), "Approve");
  await page.keyboard.press("Enter");
  await row.waitFor({ state: "detached" });
  const { status, name } = await tenant.get("/devices/van-1");
  assert.deepEqual({ status, name }, { status: "approved", name: MARKUP });

  await rowOf(card(page, "Handhelds"), "van-1").getByRole("button", { name: "Deny" }).click();
  await page.getByRole("dialog").getByRole("button", { name: "Deny" }).click();
  await until("the denial", async () => (await tenant.get("/devices/van-1")).status === "denied");
});

test("a message is followed from its queue to its ack, and its body shows as text", async (t) => {
  const { tenant, page } = await signIn(t, "Queues");
  const to = `/queue/${MARKUP}?#`;
  const { id } = await tenant.api("POST", "/messages", { to, body: MARKUP, encoding: "text" });
  await page.getByRole("link", { name: to }).click();
  await rowOf(page, MARKUP).getByRole("link", { name: id }).click();
  const state = (word) => card(page, id).getByText(word, { exact: true }).waitFor();
  await state("queued");
  assert.equal(await card(page, "Body").locator("pre").textContent(), MARKUP);
  await tenant.api("POST", "/receive", { from: to });
  await state("sent");
  await tenant.api("POST", "/ack", { ids: [id] });
  await state("acked");
  assert.deepEqual(await card(page, "Timeline").locator(".badge").allTextContents(), ["queued", "sent", "acked"]);
  assert.equal(await page.locator("main :is(img, b)").count(), 0);
});

test("an id finds its message, whose amount keeps its digits, and an unknown one says so", async (t) => {
  const { tenant, page } = await signIn(t, "Overview");
  const body = '{"to": "/queue/q", "body": {"total": 15000.50, "card": 12345678901234567890}}';
  const headers = { authorization: `Bearer ${tenant.secret}` };
  const { id } = await (await fetch(`http://${broker.address}/api/v1/messages`, { method: "POST", headers, body })).json();
  for (const [wanted, shown] of [["ffff", "No message has this id"], [id, '"total": 15000.50, "card": 12345678901234567890']]) {
    await page.keyboard.type(`/${wanted}\n`);
    await page.getByText(shown).waitFor();
  }
});

test("a link chooses its tenant only once, so a reload does not undo the operator's choice", async (t) => {
  const other = await broker.newTenant();
  const { tenant, page } = await signIn(t, "Overview");
  await page.goto(`${page.url().split("#")[0]}#queue?from=/queue/q&tenant=${other.name}`);
  await card(page, `/queue/q of ${other.name}`).waitFor();
  await page.getByLabel("Tenant", { exact: true }).selectOption(tenant.name);
  await page.reload();
  await card(page, `/queue/q of ${tenant.name}`).waitFor();
});

test("a dead letter is requeued", async (t) => {
  const { tenant, page } = await signIn(t, "Dead letters");
  const { id } = await tenant.api("POST", "/messages", { to: "/queue/refunds", body: MARKUP, ttlSeconds: 0.01 });
  await rowOf(page, id).filter({ hasText: "expired" }).getByRole("button", { name: "Requeue" }).click();
  await page.getByText("Nothing waits here.").waitFor();
  assert.deepEqual((await tenant.api("GET", "/peek?from=/queue/refunds")).messages.map((it) => it.id), [id]);
});

test("a new key is shown once and works, and a taken name replaces nothing", async (t) => {
  const { tenant, page } = await signIn(t, "Tenants and keys");
  const create = async (name) => {
    await page.getByRole("button", { name: "New key" }).click();
    await page.getByRole("dialog").getByLabel("Name").fill(name);
    await page.keyboard.press("Enter");
  };
  await create("backend");
  await page.getByRole("status").getByText("This name is taken").waitFor();
  await create("second");
  const secret = await page.getByRole("textbox", { name: "Secret" }).inputValue();
  assert.deepEqual(await broker.call("GET", "/api/v1/peek?from=/queue/q", secret), { messages: [] });
  await page.keyboard.press("Escape");
  await rowOf(page, "second").getByRole("button", { name: "Delete" }).click();
  await page.getByRole("dialog").getByRole("button", { name: "Delete" }).click();
  await until("the deletion", async () => (await tenant.get("/keys")).items.length === 1);
});

test("the tail follows the log through its filters, and a long list has pages", async (t) => {
  const { tenant, page } = await signIn(t, "Live tail");
  await page.getByLabel("Address").fill("/queue/q1");
  await page.getByLabel("Show").selectOption("New messages");
  await tenant.api("POST", "/messages", Array.from({ length: 60 }, (_, number) => ({ to: `/queue/q${number}`, body: MARKUP })));
  await until("the eleven records", async () => (await rowOf(page, "<b>bold</b>").count()) === 11);
  await page.getByRole("navigation").getByRole("link", { name: "Queues" }).click();
  await page.getByRole("button", { name: "Next" }).click();
  await until("the second page", async () => (await rowOf(page, "/queue/q").count()) === 10);
});

test("the charts follow the traffic, say when the broker is away, and go on when it is back", async (t) => {
  const { tenant, page } = await signIn(t, "Overview");
  const legend = card(page, "Messages a second").locator(".legend b").first();
  await until("a rate", async () => (await tenant.api("POST", "/messages", { to: "/topic/t", body: 0 })) && Number(await legend.textContent()) > 0);
  assert.equal(await card(page, "Shards").getByRole("row").count(), 4);
  await broker.end("SIGKILL");
  await page.getByRole("alert").getByText("The broker does not answer").waitFor().finally(() => broker.start());
  await page.getByRole("alert").waitFor({ state: "hidden" });
});

test("the theme follows the system until one is chosen", async (t) => {
  const page = await open(t, { colorScheme: "dark" });
  await page.goto(`${page.url()}#token=${ADMIN_TOKEN}`);
  const red = async () => Number(/\d+/.exec(await page.evaluate("getComputedStyle(document.body).backgroundColor"))[0]);
  assert.ok((await red()) < 50);
  await page.getByLabel("Theme").selectOption("Light");
  await page.reload();
  await page.getByLabel("Theme").waitFor();
  assert.ok((await red()) > 200);
});

test("the cluster's page shows leaders and lag, and opens on a node that has no majority", async (t) => {
  const settings = { "cluster.peer": "127.0.0.1:0", "cluster.election_seconds": 0.5 };
  const nodes = [new Broker(settings)];
  t.after(() => Promise.all(nodes.map((node) => node.end("SIGKILL"))));
  await nodes[0].start();
  const { token } = await nodes[0].call("POST", "/admin/v1/cluster/invites", ADMIN_TOKEN);
  nodes.push(new Broker({ ...settings, "cluster.token": token }));
  await nodes[1].start();
  const page = await open(t, {}, nodes[1]);
  await page.goto(`${page.url()}#token=${ADMIN_TOKEN}`);
  await page.getByRole("navigation").getByRole("link", { name: "Cluster" }).click();
  await rowOf(card(page, "Nodes"), "2 (this one)").getByText("voter").waitFor();
  await rowOf(card(page, "Shards"), "Node 2").waitFor();

  await nodes[0].end("SIGKILL");
  await page.getByRole("alert").getByText("no majority").waitFor();
  await page.reload();
  await rowOf(card(page, "Nodes"), "unreachable").waitFor();
  await until("no shard has a leader", async () => (await rowOf(card(page, "Shards"), "no leader").count()) === 3);
});
