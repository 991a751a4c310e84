// Offers titles while someone types. Each question may cost a round, so it waits for a pause.
const box = document.querySelector("input[name=search]");
const PAUSE_MS = 300;
let timer;
box.addEventListener("input", () => {
  clearTimeout(timer);
  timer = setTimeout(async () => {
    const typed = box.value;
    const response = await fetch("/?json&search=" + encodeURIComponent(typed));
    if (!response.ok || box.value !== typed) return;
    const [, titles] = await response.json();
    // A browser hides an option unless its value or its label has what is typed.
    const hasTyped = (title) => title.toLowerCase().includes(typed.toLowerCase());
    box.list.replaceChildren(...titles.map((title) => new Option(hasTyped(title) ? "" : typed, title)));
  }, PAUSE_MS);
});
