// Predicts a row, and then learns from it if it has its target. Run `npm install` first.
// node client.mjs FOLDER STATE '{"price": 2.5, "day": "2024-03-01", "region": "north", "sales": 21}'
import assert from "node:assert";
import { existsSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { InferenceSession, Tensor, env } from "onnxruntime-web";

env.wasm.numThreads = 1;
const [folder, path, text] = process.argv.slice(2);
const row = JSON.parse(text), about = JSON.parse(readFileSync(`${folder}/selector.json`));
const floats = (values, ...shape) => new Tensor("float32", Float32Array.from(values, (v) => v ?? NaN), shape);
const run = async (name, feed) => (await InferenceSession.create(readFileSync(`${folder}/${name}.onnx`))).run(feed);

function encode({ name, kind, labels, missing }) {
  const value = row[name];
  if (value === null || value === "") return missing;
  const sound = { number: Number.isFinite(value), date: /^\d{4}-\d\d-\d\d/.test(value), categories: labels?.includes(`${value}`) };
  assert(sound[kind], `cannot read ${value} as ${name}`);
  if (kind === "date") return [Date.parse(/[T ][\d:.]+$/.test(value) ? `${value}Z` : value) / 864e5]; // in UTC
  return labels ? labels.slice(1).map((one) => +(one === `${value}`)) : [value];
}

const x = about.features.flatMap(encode), y = row[about.target];
const state = existsSync(path) ? new Float32Array(Uint8Array.from(readFileSync(path)).buffer) : about.initial;
const feed = { state: floats(state, state.length), x: floats(x, 1, x.length) };
for (const [name, column] of Object.entries(about.measures)) feed[name] = floats([row[column]], 1);
const { sample_weight, ...asked } = feed, { data } = (await run("predict", asked)).prediction;
assert(data.every(Number.isFinite), "the row is unsound, or the state is from another model");
console.log(JSON.stringify(about.classes ? [...data] : data[0]));
if (y != null) {
  feed.y = about.classes ? new Tensor("int64", [BigInt(about.classes.indexOf(y))], [1]) : floats([y], 1);
  const updated = (await run("update", feed)).updated.data;
  assert(updated.some((v, at) => v !== feed.state.data[at]), "the row was not learned: check its target, its weight and its time");
  writeFileSync(`${path}.new`, updated);
  renameSync(`${path}.new`, path); // at once, so that a crash leaves a whole state
}
