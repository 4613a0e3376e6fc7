// For the console's own code, which runs in a browser.

import globals from "globals";

import usual from "../eslint.config.js";

export default [...usual, { languageOptions: { globals: globals.browser } }];
