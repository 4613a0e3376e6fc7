// Questions that need an answer before anything else.

import { button, html, labelled, row } from "./dom.js";

/** @import { Child } from "./dom.js" */

/**
 * Resolves to whether the user agreed. Without a `kind` for its button, there is nothing to decline.
 * @type {(title: string, content: Child[], verb: string, kind?: string) => Promise<boolean>}
 */
export const ask = (title, content, verb, kind) =>
  new Promise((resolve) => {
    const cancel = kind && button("Cancel", () => dialog.close());
    const buttons = row(cancel, html("button", { class: kind ?? "primary", value: "yes" }, verb));
    const close = () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    };
    const form = html("form", { method: "dialog" }, html("h2", {}, title), ...content, buttons);
    const dialog = html("dialog", { "aria-label": title, close }, form);
    document.body.append(dialog);
    dialog.showModal();
  });

/** @type {(title: string, consequence: string, verb: string) => Promise<boolean>} */
export const confirmLoss = (title, consequence, verb) => ask(title, [html("p", {}, consequence)], verb, "danger");

/**
 * Resolves to the name, or to nothing if the user has cancelled.
 * @type {(title: string, ...more: Child[]) => Promise<string | undefined>}
 */
export const askName = async (title, ...more) => {
  const rule = "1 to 64 letters, digits, dots, dashes or underscores";
  const name = html("input", { required: true, pattern: "(?!\\.\\.?$)[A-Za-z0-9._\\-]{1,64}", title: rule, autocomplete: "off" });
  return (await ask(title, [labelled("Name", name), ...more], "Create", "primary")) ? name.value : undefined;
};

/** @type {(title: string, secret: string) => Promise<boolean>} */
export const showSecret = (title, secret) => {
  const field = html("input", { readonly: true, value: secret });
  field.addEventListener("focus", () => field.select());
  return ask(title, [html("p", {}, "Copy it now. It cannot be shown again."), labelled("Secret", field)], "Done");
};
