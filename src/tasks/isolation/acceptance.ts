/** In an object's `COMMENT`, this text marks a finding of `doctor` or `db:isolate` as intended. */
export const ACCEPTED = 'doctor: accepted';

/** SQL for whether an object of this catalogue has that comment. */
export function isAccepted(id: string, catalogue: string): string {
  return `coalesce(strpos(obj_description(${id}, '${catalogue}'), '${ACCEPTED}') > 0, false)`;
}

export function hasAcceptance(comment: string | null): boolean {
  return comment?.includes(ACCEPTED) ?? false;
}
