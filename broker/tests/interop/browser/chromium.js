// Headless Chromium. It reaches nothing but loopback, whatever its own services try.

import { chromium } from "playwright-core";

const FLAGS = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];

export const launch = () => chromium.launch({ executablePath: "/usr/bin/chromium", args: FLAGS });
