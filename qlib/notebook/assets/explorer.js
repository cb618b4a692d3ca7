// Shows the frame that matches the controls. The last control varies fastest in `frames`.
((root) => {
  const { controls, frames } = JSON.parse(root.querySelector("script[type]").textContent);
  const inputs = [...root.querySelectorAll("input, select")];
  const image = root.querySelector("img");
  const status = root.querySelector("[role=status]");
  const description = image.alt;

  function update() {
    let index = 0;
    const settings = inputs.map((input, i) => {
      const { label, names } = controls[i];
      const slider = input.type === "range";
      const position = slider ? input.valueAsNumber : input.selectedIndex;
      index = index * names.length + position;
      if (slider) {
        input.setAttribute("aria-valuetext", names[position]);
        input.nextElementSibling.textContent = names[position];
      }
      return `${label}: ${names[position]}`;
    });
    const frame = frames[index];
    status.textContent = frame.message ?? "";
    image.style.visibility = frame.message ? "hidden" : "visible";
    if (!frame.message) image.src = frame;
    image.alt = `${description} (${settings.join("; ")})`;
  }

  root.addEventListener("input", update);
  update();
})(document.currentScript.parentElement);
