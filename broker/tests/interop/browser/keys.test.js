// Tokens that jose has signed, with the tenant's secret and with keys from a JWKS.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { test } from "node:test";
import { TextEncoder } from "node:util";

import { exportJWK, generateKeyPair, SignJWT } from "jose";
import WebSocket from "ws";

import { brokerForFile } from "../stompjs/broker.js";

const broker = brokerForFile({ "outbound.allow_loopback": true, "notify.jwks_min_interval_seconds": 0.01 });

/** The type of the broker's answer to a token for the tenant. */
async function answerTo(tenant, header, key) {
  const claims = new SignJWT({ tenantId: tenant.name }).setSubject("ada").setExpirationTime("1h");
  const token = await claims.setProtectedHeader(header).sign(key);
  const socket = new WebSocket(`ws://${broker.address}/ws`);
  await once(socket, "open");
  socket.send(JSON.stringify({ type: "auth", token }));
  const [answer] = await once(socket, "message");
  socket.close();
  return JSON.parse(answer).type;
}

async function newKey(alg, kid) {
  const { publicKey, privateKey } = await generateKeyPair(alg);
  return { header: { alg, kid }, privateKey, jwks: { keys: [{ ...(await exportJWK(publicKey)), kid }] } };
}

test("HS256 is verified with the tenant's secret", async () => {
  const [tenant, jwtSecret] = [await broker.newTenant(), "a secret of more than thirty-two bytes"];
  await tenant.put("", { jwtSecret });
  const answers = [jwtSecret, `${jwtSecret}!`].map((text) =>
    answerTo(tenant, { alg: "HS256" }, new TextEncoder().encode(text)),
  );
  assert.deepEqual(await Promise.all(answers), ["auth_ok", "error"]);
});

for (const alg of ["ES256", "RS256"]) {
  test(`${alg} is verified with an inline key`, async () => {
    const [tenant, own, other] = [await broker.newTenant(), await newKey(alg, "1"), await newKey(alg, "1")];
    await tenant.put("", { jwks: own.jwks });
    assert.equal(await answerTo(tenant, own.header, own.privateKey), "auth_ok");
    assert.equal(await answerTo(tenant, other.header, other.privateKey), "error");
  });

  test(`${alg} is verified with a fetched key, before and after a rotation`, async (context) => {
    let key;
    const provider = createServer((_, response) => response.end(JSON.stringify(key.jwks))).listen(0, "127.0.0.1");
    context.after(() => provider.close());
    await once(provider, "listening");
    const tenant = await broker.newTenant();
    await tenant.put("", { jwksUrl: `http://127.0.0.1:${provider.address().port}/${alg}` });
    for (const kid of ["old", "new"]) {
      key = await newKey(alg, kid);
      assert.equal(await answerTo(tenant, key.header, key.privateKey), "auth_ok");
    }
    const stranger = await newKey(alg, "new");
    assert.equal(await answerTo(tenant, stranger.header, stranger.privateKey), "error");
  });
}
