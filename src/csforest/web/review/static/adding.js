// Files in and out: dropping a batch, sending it, and saving the results.

async function filesIn(entry) {
  if (entry.isFile) return [[await new Promise((done, fail) => entry.file(done, fail)), entry.fullPath.slice(1)]];
  const reader = entry.createReader();
  const found = [];
  for (;;) {  // a folder is listed a part at a time
    const entries = await new Promise((done, fail) => reader.readEntries(done, fail));
    if (!entries.length) return found;
    for (const own of entries) found.push(...await filesIn(own));
  }
}

async function droppedFiles(transfer) {
  const entries = [...transfer.items].map((item) => item.webkitGetAsEntry());
  if (entries.includes(null)) return [...transfer.files].map((file) => [file, file.name]);
  return (await Promise.all(entries.map(filesIn))).flat();
}

export function acceptDrops(submit) {
  const hasFiles = (event) => event.dataTransfer?.types.includes("Files");
  const mark = (isOver) => document.body.classList.toggle("dropping", isOver && Boolean(document.querySelector(".drop")));
  document.addEventListener("dragover", (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();  // or the browser would leave the app to show the file
    mark(true);
  });
  document.addEventListener("dragleave", () => mark(false));
  document.addEventListener("drop", async (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();
    mark(false);
    const form = document.querySelector(".drop");
    if (form) submit(form, await droppedFiles(event.dataTransfer));
  });
}

// Unlike fetch, XMLHttpRequest reports how much has been sent.
export function upload(address, fields, dropped, showWork, noAnswer) {
  if (dropped) fields.delete("files");
  for (const [file, path] of dropped ?? []) fields.append("files", file, path);
  return new Promise((done, fail) => {
    const request = new XMLHttpRequest();
    request.responseType = "json";
    request.upload.onprogress = ({ loaded, total }) => showWork({ title: "Sending the batch", stage: "", share: loaded / total });
    request.onerror = () => fail(new Error(noAnswer));
    request.onload = () => (request.status === 200 ? done(request.response) : fail(new Error(request.response.error)));
    request.open("POST", address);
    request.send(fields);
  });
}

export async function download(asking) {
  const response = await asking;
  const name = response.headers.get("Content-Disposition").match(/filename\*?=(?:utf-8'')?"?([^"]+)/)[1];
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await response.blob());
  link.download = decodeURIComponent(name);
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}
