// Outside the cache, its records (nodes, entries and directories) can be read but not changed.
import { join } from 'node:path';

const MUTATORS = /^(set|add|delete|clear|push|pop|shift|unshift|splice|sort|reverse|fill)$/;

export const cacheRecords = (sourceDirectory) => ({
  create(context) {
    const cache = join(sourceDirectory, 'client', 'cache');
    if (context.filename.startsWith(`${cache}/`)) return {};
    const records = ['node.ts', 'file-blocks.ts'].map((name) => join(cache, name));
    const services = context.sourceCode.parserServices;
    const isRecordField = ({ property }) =>
      services
        .getSymbolAtLocation(property)
        ?.declarations?.some((each) => records.includes(each.getSourceFile().fileName));
    const changesContainer = ({ parent }) =>
      parent.type === 'MemberExpression' &&
      parent.parent.callee === parent &&
      MUTATORS.test(parent.property.name);
    const report = (node) => context.report({ node, message: 'Only cache/ changes its records.' });
    // `node.attr.size = 0` changes the record as much as `node.attr = …` does.
    const checkTarget = (target) => {
      for (let step = target; step.type === 'MemberExpression'; step = step.object)
        if (isRecordField(step)) return report(target);
    };
    return {
      AssignmentExpression: ({ left }) => checkTarget(left),
      UpdateExpression: ({ argument }) => checkTarget(argument),
      MemberExpression(node) {
        if (changesContainer(node) && isRecordField(node)) report(node);
      },
    };
  },
});
