// <stored-explorer>: controls that choose among stored frames. markup.py writes the element.
// It is a classic script, and the index of frames is in the page, since file:// allows no fetch.
"use strict";

customElements.define("stored-explorer", class extends HTMLElement {
  // A slide deck would turn its page on these.
  static KEYS = /^(Arrow.*|Home|End|Page.*| |Enter)$/;
  static groups = 0;

  connectedCallback() {
    if (document.readyState === "loading") { // its children may not be parsed yet
      document.addEventListener("DOMContentLoaded", () => this.connectedCallback());
    } else if (!this.data) {
      this.build();
    }
  }

  build() {
    this.data = JSON.parse(this.querySelector("script").textContent);
    this.picture = this.querySelector(".frames-picture");
    this.text = this.querySelector(".frames-text");
    this.controls = this.data.controls;
    const panel = this.add(this, "div", { className: "frames-controls" });
    this.prepend(panel);
    this.rows = this.controls.map((control, i) => {
      const row = this.add(panel, "div", { className: `frames-control frames-${control.kind}` });
      return { row, show: this[control.kind](row, control, stop => this.move(i, stop), i) };
    });
    const note = this.querySelector(".frames-note");
    note.prepend(this.add(note, "button", {
      type: "button", className: "frames-reset", textContent: "reset", onclick: () => this.reset(),
    }));
    panel.dataset.preventSwipe = "";
    this.addEventListener("keydown", event => {
      if (event.key === "Escape") event.target.blur();
      if (event.key === "Escape" || this.constructor.KEYS.test(event.key)) event.stopPropagation();
    });
    this.state = this.controls.map(control => control.start);
    this.showControls();
    this.showText(this.frame());
    this.first = { frame: this.frame(), alt: this.picture.alt };
  }

  add(parent, tag, properties) {
    return parent.appendChild(Object.assign(document.createElement(tag), properties));
  }

  // Each kind of control fills its row, and returns a function that shows one of its stops.

  slider(row, { label, stops }, move) {
    const field = this.add(row, "label");
    this.add(field, "span", { className: "frames-label", textContent: label });
    const input = this.add(field, "input", {
      type: "range", min: 0, max: stops.length - 1, ariaLabel: label,
      oninput: () => move(input.valueAsNumber),
    });
    const readout = this.add(field, "span", { className: "frames-readout", ariaHidden: "true" });
    return stop => {
      input.value = stop;
      input.ariaValueText = readout.textContent = stops[stop];
    };
  }

  play(row, control, move, i) {
    const show = this.slider(row, control, stop => { this.pause?.(); move(stop); });
    const last = control.stops.length - 1;
    const button = this.add(row, "button", { type: "button", textContent: "play" });
    button.onclick = async () => {
      const wasPlaying = button.textContent === "pause";
      this.pause?.();
      if (wasPlaying) return;
      let playing = true;
      button.textContent = "pause";
      this.pause = () => { playing = false; button.textContent = "play"; };
      for (let stop = (this.state[i] + 1) % (last + 1); playing; stop = this.state[i] + 1) {
        const wait = new Promise(done => setTimeout(done, control.duration / last));
        await move(stop);
        if (playing && stop === last) this.pause();
        await wait;
      }
    };
    return show;
  }

  buttons(row, { label, stops }, move) {
    Object.assign(row, { role: "radiogroup", ariaLabel: label });
    this.add(row, "span", { className: "frames-label", textContent: label, ariaHidden: "true" });
    const name = `frames-${this.constructor.groups++}`;
    const inputs = stops.map((words, stop) => {
      const field = this.add(row, "label");
      const input = this.add(field, "input", { type: "radio", name, onchange: () => move(stop) });
      field.append(words);
      return input;
    });
    return stop => { inputs[stop].checked = true; };
  }

  menu(row, { label, stops }, move) {
    const field = this.add(row, "label");
    this.add(field, "span", { className: "frames-label", textContent: label });
    const menu = this.add(field, "select", {
      ariaLabel: label, onchange: () => move(menu.selectedIndex),
    });
    menu.append(...stops.map(words => new Option(words)));
    return stop => { menu.selectedIndex = stop; };
  }

  checkbox(row, { label }, move) {
    const field = this.add(row, "label");
    const box = this.add(field, "input", { type: "checkbox", onchange: () => move(+box.checked) });
    field.append(label);
    return stop => { box.checked = stop === 1; };
  }

  fixed(row, { label, stops }) {
    row.textContent = `${label}: ${stops[0]}`;
    return () => {};
  }

  frame(state = this.state) {
    return this.data.frames[state.join()];
  }

  address(frame) {
    return `${this.data.folder}/${frame.picture}`;
  }

  describe(frame) {
    if (frame === this.first.frame) return this.first.alt;
    const settings = this.controls
      .map(({ label, stops }, i) => `${label}: ${stops[this.state[i]]}`)
      .filter((_, i) => !frame.hidden?.includes(i));
    return `Explorer. ${settings.join("; ")}. ${frame.text ?? ""}`;
  }

  // Move control i. If no frame has that with the others as they are, the lone ones go back.
  move(i, stop) {
    this.state[i] = stop;
    if (!this.frame()) {
      this.state = this.controls.map((c, k) => (c.alone && k !== i ? c.start : this.state[k]));
    }
    const shown = this.show();
    for (const next of [stop - 1, stop + 1]) { // so that a drag need not wait
      const frame = this.frame(this.state.map((at, k) => (k === i ? next : at)));
      if (frame?.picture) new Image().src = this.address(frame);
    }
    return shown;
  }

  reset() {
    this.pause?.();
    this.state = this.controls.map(control => control.start);
    this.show();
  }

  // The picture and its text change together, once the picture is there.
  async show() {
    this.showControls();
    const wanted = this.frame();
    let frame = wanted;
    if (frame.picture) {
      await Object.assign(new Image(), { src: this.address(frame) }).decode().catch(() => {
        frame = { problems: ["This frame did not load. Keep a copy of the whole site to use it offline."] };
      });
      if (wanted !== this.frame()) return;
    }
    if (frame.picture) {
      Object.assign(this.picture, { src: this.address(frame), alt: this.describe(frame) });
    }
    this.picture.classList.toggle("frames-stale", !frame.picture);
    this.showText(frame);
  }

  showControls() {
    this.rows.forEach(({ row, show }, i) => {
      row.hidden = this.frame().hidden?.includes(i) ?? false;
      show(this.state[i]);
    });
  }

  showText({ text = "", problems = [] }) {
    this.text.textContent = text;
    for (const textContent of problems) {
      this.add(this.text, "div", { className: "frames-problem", textContent });
    }
  }
});
