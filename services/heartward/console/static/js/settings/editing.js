// What the lists of named settings share: adding, changing and removing one.

import { put, remove } from "../api.js";
import { button, h } from "../dom.js";
import { ask, confirm } from "../forms.js";
import { reload } from "../session.js";

export class Editor {
  /** `fields(item)` lists the form's fields but the id; `body(values, item)` makes what is sent. */
  constructor(noun, url, items, fields, body = (values) => values) {
    Object.assign(this, { noun, url, items, fields, body });
  }

  address(id) {
    return `${this.url}/${encodeURIComponent(id)}`;
  }

  edit(item = {}) {
    const id = !item.id && { name: "id", label: "Id", required: true, hint: "A short name without spaces." };
    ask(item.id ? `Change ${item.id}` : `Add a ${this.noun}`, [id, ...this.fields(item)], "Save", async ({ id: chosen, ...values }) => {
      if (this.items.some((other) => other.id === chosen)) throw { field: "id", problem: "is taken" };
      if (chosen && !/^[A-Za-z0-9][\w.-]*$/.test(chosen)) throw { field: "id", problem: "must be letters, digits, '_', '.' or '-'" };
      await put(this.address(item.id ?? chosen), this.body(values, item));
      await this.saved?.(item.id ?? chosen, values);
      reload();
    });
  }

  addButton(item = {}, style = "primary") {
    return button(`Add ${this.noun}`, () => this.edit(item), style);
  }

  actions(item, ...more) {
    const drop = () => confirm(`Remove the ${this.noun} ${item.id}?`, "It takes effect at once.", "Remove",
      async () => { await remove(this.address(item.id)); reload(); });
    return h(".row", more, button("Edit", () => this.edit(item)), button("Remove", drop, "danger"));
  }
}
