// What epilab adds to JupyterLab. It imports nothing, so it is served as it is, with no build.
//
// A widget lives in its kernel. Once that has gone, JupyterLab would show an error in the place of
// each explorer, so this turns the output into the last picture, with a way back to the controls.
// The file is in no folder called static, since browsers are told to cache those for good.
(() => {
  "use strict";

  const WIDGET = "application/vnd.jupyter.widget-view+json";
  // The cell metadata that holds the frames on screen at the last save, by the widget's id. To
  // put them in the outputs would rebuild the controls, at each autosave, under the student's hand.
  const FRAMES = "epilab_frames";
  const KERNEL_GONE = ["restarting", "autorestarting", "dead"];
  // Pixels. In a narrower window, the file browser leaves a lesson's formulas less than their 600.
  const NARROW = 1100;
  const ADVICE =
    "This is a still: the controls stopped with the kernel. This cell alone cannot bring them " +
    "back, since it needs the cells above. Select it, choose Run ▸ Run All Above Selected Cell, " +
    "and then run it.";
  // The button is hidden in the saved notebook, since it works only here.
  const BUTTON =
    '<button class="epilab-catch-up jp-mod-styled jp-mod-accept" hidden>' +
    "Run all the cells up to this one</button>";
  const STYLE = "button.epilab-catch-up[hidden] { display: inline-block; cursor: pointer; }";

  /** The outputs of a cell that show an explorer as a widget. */
  function explorers(cell) {
    const outputs = cell.model.outputs;
    return Array.from({ length: outputs?.length ?? 0 }, (_, index) => {
      const data = outputs.get(index).data;
      return { index, data, id: data[WIDGET]?.model_id };
    }).filter(({ id, data }) => id && String(data["text/plain"]).startsWith("<explorer"));
  }

  /** What is on screen, unless that is still the first frame, which the output itself holds. */
  function frameShown(cell, index) {
    const panel = cell.outputArea.widgets[index]?.node.querySelector(".epilab-explorer");
    const image = panel?.querySelector("img");
    const status = panel?.querySelector("[data-redrawn]");
    if (!status || !image?.naturalWidth) return undefined;
    const canvas = document.createElement("canvas");
    [canvas.width, canvas.height] = [image.naturalWidth, image.naturalHeight];
    canvas.getContext("2d").drawImage(image, 0, 0);
    const { text, settings } = status.dataset;
    return { png: canvas.toDataURL("image/png").split(",")[1], text, settings };
  }

  function lastFrame(cell, { index, id }) {
    return frameShown(cell, index) ?? cell.model.getMetadata(FRAMES)?.[id];
  }

  function rememberFrames(cell) {
    const frames = explorers(cell)
      .map(explorer => [explorer.id, lastFrame(cell, explorer)])
      .filter(([, frame]) => frame);
    if (frames.length) cell.model.setMetadata(FRAMES, Object.fromEntries(frames));
    else if (cell.model.getMetadata(FRAMES)) cell.model.deleteMetadata(FRAMES);
  }

  function paragraph(textContent) {
    return Object.assign(document.createElement("p"), { textContent }).outerHTML;
  }

  function replaceByStill(cell, explorer) {
    const frame = lastFrame(cell, explorer);
    const { [WIDGET]: _, ...picture } = explorer.data;
    if (frame) picture["image/png"] = frame.png;
    const lines = [frame?.text, frame?.settings, ADVICE].filter(Boolean);
    const note = {
      "text/plain": lines.join("\n"),
      "text/html": lines.map(paragraph).join("") + BUTTON,
    };
    const outputs = [picture, note].map(data => ({
      output_type: "display_data",
      data,
      metadata: {},
    }));
    cell.model.sharedModel.updateOutputs(explorer.index, explorer.index + 1, outputs);
  }

  /** Replace each explorer whose widget is not in `kernel`, which may be null. */
  async function replaceDead(panel, kernel) {
    const cells = () => (panel.isDisposed ? [] : panel.content.widgets);
    // Listed before the kernel is asked, so that one made meanwhile is not taken for dead.
    const dead = new Set(cells().flatMap(cell => explorers(cell).map(({ id }) => id)));
    if (dead.size && kernel) {
      // A request fails if the kernel stops, and that brings us here again.
      const reply = await kernel.requestCommInfo({ target_name: "jupyter.widget" }).catch(() => {});
      if (reply?.content.status !== "ok") return;
      for (const id of Object.keys(reply.content.comms)) dead.delete(id);
    }
    if (!dead.size || panel.isDisposed) return;
    const wasDirty = panel.model.dirty;
    for (const cell of cells()) {
      for (const explorer of explorers(cell).reverse()) {
        if (dead.has(explorer.id)) replaceByStill(cell, explorer);
      }
    }
    panel.model.dirty = wasDirty; // merely to open a notebook must not make autosave rewrite it
  }

  function runUpTo(app, panel, node) {
    const notebook = panel.content;
    const last = notebook.widgets.findIndex(cell => cell.node.contains(node));
    notebook.deselectAll();
    notebook.activeCellIndex = 0;
    notebook.extendContiguousSelectionTo(last);
    app.commands.execute("notebook:run-cell");
    notebook.deselectAll();
  }

  async function makeRoom(app, panel) {
    await app.restored;
    const usesEpilab = cell => /^import epilab\b/m.test(cell.model.sharedModel.getSource());
    if (innerWidth < NARROW && !panel.isDisposed && panel.content.widgets.some(usesEpilab)) {
      app.shell.collapseLeft?.();
    }
  }

  async function attend(app, panel, context) {
    await context.ready;
    makeRoom(app, panel);
    context.saveState.connect((_, state) => {
      if (state === "started") panel.content.widgets.forEach(rememberFrames);
    }, panel);
    panel.node.addEventListener("click", ({ target }) => {
      if (target.matches(".epilab-catch-up")) runUpTo(app, panel, target);
    });
    // A new frame is a change, or autosave would pass over it. Its event does not bubble.
    const loaded = new WeakSet();
    const noteFrame = ({ target }) => {
      if (loaded.has(target) && target.matches(".epilab-explorer img")) context.model.dirty = true;
      loaded.add(target);
    };
    panel.node.addEventListener("load", noteFrame, { capture: true });

    const session = context.sessionContext;
    await session.ready;
    const check = () => replaceDead(panel, session.session?.kernel);
    session.kernelChanged.connect(check, panel);
    context.fileChanged.connect(check, panel); // as when it is reloaded from the disk
    session.statusChanged.connect((_, status) => {
      if (KERNEL_GONE.includes(status)) replaceDead(panel, null);
    }, panel);
    check();
  }

  const plugin = {
    id: "epilab:notebooks",
    description: "Stills of explorers whose kernel has gone, and room for a lesson's formulas.",
    autoStart: true,
    activate(app) {
      document.head.append(Object.assign(document.createElement("style"), { textContent: STYLE }));
      app.docRegistry.addWidgetExtension("Notebook", {
        createNew: (panel, context) => void attend(app, panel, context),
      });
    },
  };

  // The container of webpack's module federation, which is how JupyterLab loads an extension.
  (window._JUPYTERLAB ??= {}).epilab = {
    init() {},
    get: async () => () => ({ __esModule: true, default: plugin }),
  };
})();
